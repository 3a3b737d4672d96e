"""What users ask of a head-end: reserve, resize, release and show.

The head-end has a path booked, by its own PCE or by the parent's, and then installs the ingress
rule. It alone says whether a reservation exists.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from controller.admission.policy import Policy
from controller.brokers.effects import Announce, Node, Write
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.states import StateMachine
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.messages import Allocate, End, Resize, Submit
from controller.brokers.purposes import NewRate
from controller.brokers.records import FOREVER, Decision, Outcome, Request, Reservation, State
from controller.pipeline.label_allocation import STORM_METERS
from controller.request.profiles import check_burst
from topologies.errors import InputError


def no_free_meter(request: Request, area: int, switch: str) -> Decision:
    return Decision(request, Outcome.REJECTED, area, reason=f"{switch} has no free meter")


@dataclass
class Reservations:
    _node: Node
    _policy: Policy
    _tunnels: TunnelTable
    _states: StateMachine
    _paths: PathRequests
    _ingress: MakeBeforeBreak

    def restore(self, stored: Sequence[Reservation]) -> None:
        for held in stored:
            self._tunnels.meters_of(held.request).used.add(held.meter)
        for held in stored:
            meters = self._tunnels.meters_of(held.request)
            if held.meter in STORM_METERS and not meters.full:  # from a store of version 1
                meters.used.remove(held.meter)
                held = replace(held, meter=meters.take())
                self._node.effects.append(Write(held))
            tunnel = self._tunnels.add(held.request, held.id, held.start_s, held.end_s)
            tunnel.confirmed = True
            self._ingress.restore(tunnel, held)
            self._states.review(tunnel)
            self._tunnels.set_timers(held)

    async def reserve(self, order: Submit) -> Decision:
        request = order.request
        node, tunnels, asked_at = self._node, self._tunnels, self._node.now
        start_s = request.start_at_s or (asked_at + request.start_in_s if request.start_in_s else 0)
        end_s = (start_s or asked_at) + request.duration_s if request.duration_s else FOREVER
        start_s, end_s = order.times or (start_s, end_s)
        # A reservation that is past its end may still have its rule in the switch.
        from_s = start_s if start_s > asked_at else 0
        if known := tunnels.get(request.id) or tunnels.same_flow(request, from_s, end_s):
            return await self._repeat(request, known)
        if rival := tunnels.other_tenants(request, from_s, end_s):
            return node.refuse(request, Outcome.INVALID, _overlap(request, rival.request))
        if end_s <= asked_at:
            return node.refuse(request, Outcome.INVALID, "it would be over already: start it later")
        ask = self._paths.first(request, start_s, end_s, order.trial)
        if request.dry_run:
            return replace(await self._book(ask), start_s=start_s, end_s=end_s)

        tunnel = tunnels.add(request, ask.terms.key, start_s, end_s)
        async with tunnel:
            decision = found = await self._book(ask)
            decided_s = node.now - asked_at
            if decision.outcome is Outcome.ADMITTED:
                decision = await self._admit(tunnel, decision, start_s, end_s)
            else:
                self._remove(tunnel)
            if decision.outcome is not Outcome.ADMITTED:
                tunnel.refusal = decision
            node.announce(Announce(decision, took_s=node.now - asked_at, decided_s=decided_s))
        return _with_victims(decision, found)

    async def release(self, order: End) -> Decision | None:
        find = self._tunnels.other_half_of if order.other_half else self._tunnels.get
        if (tunnel := find(order.id)) is None:
            return None
        async with tunnel:
            if order.unless_confirmed and tunnel.confirmed and tunnel.is_live:
                return tunnel.as_decision(self._node.area)
            return await self.end(tunnel, "released") if tunnel.is_listed else None

    async def resize(self, order: Resize) -> Decision | None:
        """If the new rate does not fit, the reservation stays as it was."""
        node, paths, rate_bps = self._node, self._paths, order.rate_bps
        if (tunnel := self._tunnels.get(order.id)) is None:
            return None
        async with tunnel:
            if not tunnel.is_live or not (held := tunnel.reservation):
                return None
            if held.start_s <= node.now and self._tunnels.predecessor(tunnel):
                reason = "an earlier reservation of this flow is still being released: try again"
                return node.refuse(held.request, Outcome.UNAVAILABLE, reason)
            try:
                check_burst(rate_bps, held.request.burst_bytes)
            except InputError as too_large:
                return node.refuse(held.request, Outcome.INVALID, str(too_large))
            # Where nothing is booked, only the policy can say whether a higher rate fits.
            shrinks = rate_bps <= held.rate_bps
            stay = shrinks or self._policy.booked_bps(held.request.traffic_class, rate_bps) > 0
            changes = {"rate_bps": rate_bps, "dry_run": order.dry_run}
            purpose = NewRate(held.route, stay)
            ask = paths.again(held, purpose, **changes)
            found = await paths.book(ask)
            if shrinks and tunnel.state is State.DEGRADED:
                # A lower rate must not wait for a backup or a bound that it has lost already.
                for lesser in paths.for_less(held, purpose, **changes):
                    # It may have recovered while it waited for an answer.
                    if found.outcome is not Outcome.ADMITTED and tunnel.state is State.DEGRADED:
                        found = await paths.book(lesser)
            if found.outcome is not Outcome.ADMITTED or order.dry_run:
                return found
            # The new path may be worse, and freeing the old one can take long.
            review = partial(self._states.review, tunnel)
            if error := await self._ingress.move(tunnel, found.placement, confirmed=review):
                return _with_victims(node.refuse(ask.request, Outcome.UNAVAILABLE, error), found)
            self._states.review(tunnel, "resized")
            return _with_victims(tunnel.as_decision(node.area), found)

    def show(self, reservation_id: str | None) -> tuple[Decision, ...]:
        some = self._tunnels if reservation_id is None else [self._tunnels.get(reservation_id)]
        node, usage = self._node, self._tunnels.usage
        return tuple(
            t.as_decision(node.area, usage(t, node.now)) for t in some if t and t.is_listed
        )

    async def end(self, tunnel: Tunnel, cause: str, reason: str | None = None) -> Decision:
        """For whoever holds the tunnel. It stays booked until its switch has confirmed."""
        last = self._states.end(tunnel, cause, reason)
        if error := await self._ingress.move(tunnel, None, ending=True):
            reason = f"{error}; the release will finish by itself when the switch is back"
            return replace(last, outcome=Outcome.UNAVAILABLE, reason=reason)
        self._remove(tunnel)
        return last

    async def reprogram(self, tunnel: Tunnel) -> str | None:
        """Tries again to have the ingress switch confirm what is stored."""
        async with tunnel:
            if not tunnel.recovery.unconfirmed:
                return None
            error = await self._ingress.program(tunnel)
            if not error and tunnel.reservation and tunnel.reservation.ending:
                self._remove(tunnel)
            return error

    async def _book(self, ask: Allocate) -> Decision:
        """The meter is checked first, so that nobody is pre-empted in vain."""
        switch, other = self._node.topology.host(ask.request.src).switch, ask.purpose.other_half
        needed = 2 if other and other.route.path[0] == switch else 1
        if self._tunnels.meters_of(ask.request).free < needed:
            return no_free_meter(ask.request, self._node.area, switch)
        return await self._paths.book(ask)

    async def _admit(
        self, tunnel: Tunnel, found: Decision, start_s: float, end_s: float
    ) -> Decision:
        """The rest of the LSP is in place. The ingress rule is what lets packets onto it."""
        request, meters = tunnel.request, self._tunnels.meters_of(tunnel.request)
        assert found.placement is not None
        if meters.full:
            await self._paths.tear_down(found.placement)
            self._remove(tunnel)
            return no_free_meter(request, self._node.area, found.path[0])
        held = Reservation(
            id=tunnel.key,
            request=request,
            rate_bps=request.rate_bps,
            meter=meters.take(),
            placement=found.placement,
            start_s=start_s,
            end_s=end_s,
        )
        if error := await self._ingress.place(tunnel, held):
            if not await self._ingress.move(tunnel, None, ending=True):
                self._remove(tunnel)
            return self._node.refuse(request, Outcome.UNAVAILABLE, error)
        self._states.review(tunnel)
        self._tunnels.set_timers(held)
        return tunnel.as_decision(self._node.area)

    async def _repeat(self, request: Request, known: Tunnel) -> Decision:
        """Answers a request whose id or flow is taken."""
        refuse = self._node.refuse
        if known.reservation and known.reservation.ending:
            reason = "its switch has not yet confirmed the release of this flow: try again"
            return refuse(request, Outcome.UNAVAILABLE, reason)
        outlived = known.request.pair and known.request == replace(request, reverse_rate_bps=None)
        if known.request == request or outlived:
            error = await self.reprogram(known)  # which also waits for a decision under way
            if known.is_live and not error:
                return known.as_decision(self._node.area)
            reason = error or "it has just been released: try again"
            return known.refusal or refuse(request, Outcome.UNAVAILABLE, reason)
        if known.request.tenant != request.tenant:
            reason = _overlap(request, known.request)
        elif known.request.id == request.id:
            reason = "this Idempotency-Key was used for a different request: use a new one"
        else:
            reason = (
                f"match {request.match} from {request.src} to {request.dst} is already reserved "
                f"as {known.request.id}: release that, or give another match"
            )
        return refuse(request, Outcome.INVALID, reason)

    def _remove(self, tunnel: Tunnel) -> None:
        self._states.remove(tunnel)
        self._tunnels.remove(tunnel)


def _with_victims(decision: Decision, found: Decision) -> Decision:
    return replace(decision, victims=found.victims) if found.victims else decision


def _overlap(request: Request, other: Request) -> str:
    """A tenant learns nothing of the other reservation but that there is one."""
    whose = "someone else's" if request.tenant else other.id
    return (
        f"match {request.match} from {request.src} to {request.dst} is already reserved as "
        f"{whose}, wholly or in part: give a match that does not overlap it"
    )
