"""A broker as the home of its hosts' reservations.

The home has a path booked, by itself or by the parent, and then opens the ingress. It alone
says whether a reservation exists: a booking that it does not know is an orphan.
"""

from heapq import heapify, heappush

from msgspec.structs import replace

from controller.admission.policy import Policy
from controller.brokers.effects import Announce, Node
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.states import Tunnel, assess
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Allocate
from controller.brokers.records import (
    FOREVER,
    Decision,
    Outcome,
    Request,
    Reservation,
    State,
    Terms,
)
from controller.pipeline.label_allocation import METERS, Pool


class Reservations:
    def __init__(self, node: Node, lsdb: Lsdb, placer: MakeBeforeBreak, policy: Policy) -> None:
        self._node = node
        self._lsdb = lsdb
        self._placer = placer
        self._policy = policy
        self.entries: dict[str, Tunnel] = {}
        self.troubled: set[Tunnel] = set()
        self.alarms: list[tuple[float, str]] = []
        """A heap of the times at which reservations start and end."""
        self._flows: dict[tuple[str, str, str], tuple[Tunnel, ...]] = {}
        self._times: dict[Tunnel, tuple[float, float]] = {}  # of those that have any
        self._meters = {switch: Pool(METERS) for switch in node.topology.switches_in(node.area)}

    def restore(self, held: Reservation) -> None:
        tunnel = self._open(held.request, held.id, held.start_s, held.end_s)
        self._meters_of(held.request).used.add(held.meter)
        self._placer.restore(tunnel, held)
        self._watch(tunnel, held)

    async def reserve(self, request: Request) -> Decision:
        node, asked_at = self._node, self._node.now
        start_s = request.start_at_s or (asked_at + request.start_in_s if request.start_in_s else 0)
        end_s = (start_s or asked_at) + request.duration_s if request.duration_s else FOREVER
        if known := self.entries.get(request.id) or self._same_flow(request, start_s, end_s):
            return await self._repeat(request, known)
        if end_s <= asked_at:
            return self._fail(request, Outcome.INVALID, "it would be over already: start it later")
        key = node.new_id()
        ask = Allocate(key, request, self._terms(key, request, start_s, end_s))
        if request.dry_run:
            return replace(await self._placer.find(ask), start_s=start_s, end_s=end_s)

        tunnel = self._open(request, key, start_s, end_s)
        async with tunnel:
            decision = await self._placer.find(ask)
            decided_s = node.now - asked_at
            if decision.outcome is Outcome.ADMITTED:
                decision = await self._admit(tunnel, decision, start_s, end_s)
            else:
                self._close(tunnel)
            if decision.outcome is not Outcome.ADMITTED:
                tunnel.refusal = decision
            node.announce(Announce(decision, node.now - asked_at, decided_s=decided_s))
        return decision

    async def release(self, reservation_id: str) -> Decision | None:
        if (tunnel := self.entries.get(reservation_id)) is None:
            return None
        async with tunnel:
            return await self.end(tunnel, "released") if tunnel.state else None

    async def resize(self, reservation_id: str, rate_bps: int, dry_run: bool) -> Decision | None:
        """If the new rate does not fit, the reservation stays as it was."""
        if (tunnel := self.entries.get(reservation_id)) is None:
            return None
        async with tunnel:
            if not tunnel.is_live or not (held := tunnel.reservation):
                return None
            if held.start_s <= self._node.now and self.predecessor(tunnel):
                reason = "the booking before it has yet to let go of this flow: ask again"
                return self._fail(held.request, Outcome.UNAVAILABLE, reason)
            # Where nothing is booked, only the policy can say whether a higher rate fits.
            shrinks = rate_bps <= held.rate_bps
            stay = shrinks or self._policy.booked_bps(held.request.traffic_class, rate_bps) > 0
            changes = {"rate_bps": rate_bps, "dry_run": dry_run}
            ask = self.asking(held, stay, **changes)
            found = await self._placer.find(ask)
            exposed = held.request.protect and tunnel.state is State.DEGRADED
            if found.outcome is not Outcome.ADMITTED and shrinks and exposed:
                # Asking for less must not wait on a backup that it has lost already.
                found = await self._placer.find(self.asking(held, stay, protect=False, **changes))
            if found.outcome is not Outcome.ADMITTED or dry_run:
                return found
            if error := await self._placer.move(tunnel, found.placement):
                return self._fail(ask.request, Outcome.UNAVAILABLE, error)
            self.review(tunnel, "resized")
            return tunnel.as_decision(self._node.area)

    def show(self, reservation_id: str | None) -> tuple[Decision, ...]:
        ids = self.entries if reservation_id is None else [reservation_id]
        entries = map(self.entries.get, ids)
        return tuple(e.as_decision(self._node.area) for e in entries if e and e.state)

    def asking(self, held: Reservation, stay: bool = False, **changes: object) -> Allocate:
        """The question that finds a reservation another path, or its own anew."""
        request = replace(held.request, **{"rate_bps": held.rate_bps, **changes})
        terms = self._terms(held.id, request, held.start_s, held.end_s)
        current = held.placement.route.path if held.placement else ()
        return Allocate(self._node.new_id(), request, terms, current, stay and bool(current))

    def review(self, tunnel: Tunnel, event: str | None = None) -> None:
        """Works out how it is faring, and announces `event`, or else any change."""
        assert tunnel.reservation is not None
        before = tunnel.state
        tunnel.state, tunnel.reason = assess(tunnel.reservation, self._lsdb, self._node.now)
        (self.troubled.add if tunnel.reason and tunnel.is_live else self.troubled.discard)(tunnel)
        events = [event] if event else []
        if before and tunnel.state is not before and tunnel.is_live:
            if tunnel.state is not State.ACTIVE:
                events.append(tunnel.state.value)
            elif before is not State.SCHEDULED:
                events.append("recovered")
        for name in events:
            self._node.announce(Announce(tunnel.as_decision(self._node.area), event=name))

    async def end(self, tunnel: Tunnel, event: str, reason: str | None = None) -> Decision:
        """For whoever holds the tunnel. It stays booked until its switch has confirmed."""
        last = replace(tunnel.as_decision(self._node.area, Outcome.RELEASED), state=None)
        if tunnel.is_live:
            tunnel.state, tunnel.reason = State.ENDING, "being released"
            self.troubled.discard(tunnel)
            self._node.announce(Announce(replace(last, reason=reason), event=event))
        if error := await self._placer.move(tunnel, None, ending=True):
            reason = f"{error}; the release will finish by itself when the switch is back"
            return replace(last, outcome=Outcome.UNAVAILABLE, reason=reason)
        self._close(tunnel)
        return replace(last, reason=reason)

    async def settle(self, tunnel: Tunnel) -> str | None:
        """Tries again to have the ingress switch confirm what is written down."""
        async with tunnel:
            if tunnel not in self._placer.unsettled:
                return None
            error = await self._placer.settle(tunnel)
            if not error and tunnel.reservation and tunnel.reservation.ending:
                self._close(tunnel)
            return error

    async def _admit(
        self, tunnel: Tunnel, found: Decision, start_s: float, end_s: float
    ) -> Decision:
        """The rest of the LSP is in place. Opening the ingress is what lets packets onto it."""
        request, meters = tunnel.request, self._meters_of(tunnel.request)
        assert found.placement is not None
        if meters.full:
            await self._placer.give_back(found.placement)
            self._close(tunnel)
            return self._fail(request, Outcome.REJECTED, f"{found.path[0]} has no free meter")
        held = Reservation(
            tunnel.key,
            request,
            request.rate_bps,
            meters.take(),
            found.placement,
            (),
            start_s,
            end_s,
        )
        if error := await self._placer.place(tunnel, held):
            if not await self._placer.move(tunnel, None, ending=True):
                self._close(tunnel)
            return self._fail(request, Outcome.UNAVAILABLE, error)
        self._watch(tunnel, held)
        return tunnel.as_decision(self._node.area)

    def _watch(self, tunnel: Tunnel, held: Reservation) -> None:
        self.review(tunnel)
        for time_s in (held.start_s, held.end_s):
            if 0 < time_s < FOREVER:
                heappush(self.alarms, (time_s, held.request.id))

    async def _repeat(self, request: Request, known: Tunnel) -> Decision:
        """Answers a request whose id or flow is taken."""
        if known.reservation and known.reservation.ending:
            reason = "its switch has yet to let go of this flow: ask again"
            return self._fail(request, Outcome.UNAVAILABLE, reason)
        if known.request == request:
            error = await self.settle(known)  # which also waits for a decision that is under way
            if known.is_live and not error:
                return known.as_decision(self._node.area)
            reason = error or "it has just been released: ask again"
            return known.refusal or self._fail(request, Outcome.UNAVAILABLE, reason)
        if known.request.id == request.id:
            reason = "this Idempotency-Key was used for a different request: use a new one"
        else:
            reason = (
                f"match {request.match} from {request.src} to {request.dst} is already reserved "
                f"as {known.request.id}: release that, or give another match"
            )
        return self._fail(request, Outcome.INVALID, reason)

    def _same_flow(self, request: Request, start_s: float, end_s: float) -> Tunnel | None:
        if start_s <= self._node.now:  # one that is past its end may still have the rule
            start_s = 0
        for other in self._flows.get((request.src, request.dst, request.match), ()):
            its_start_s, its_end_s = self._times.get(other, (0, FOREVER))
            if its_start_s < end_s and start_s < its_end_s:
                return other
        return None

    def predecessor(self, tunnel: Tunnel) -> Tunnel | None:
        """An earlier booking of the same flow. They would need the same rule in the switch."""
        request = tunnel.request
        flow = self._flows[request.src, request.dst, request.match]
        return next(
            (o for o in flow if self._times.get(o, (0,)) < self._times.get(tunnel, (0,))), None
        )

    def _terms(self, key: int, request: Request, start_s: float, end_s: float) -> Terms:
        start_s = start_s if start_s > self._node.now else 0.0
        facts = request.id, request.traffic_class, request.rate_bps, request.priority
        return Terms(key, *facts, start_s, end_s, request.tenant or "")

    def _open(self, request: Request, key: int, start_s: float, end_s: float) -> Tunnel:
        tunnel = self.entries[request.id] = Tunnel(request, key)
        flow = request.src, request.dst, request.match
        self._flows[flow] = (*self._flows.get(flow, ()), tunnel)
        if start_s or end_s < FOREVER:
            self._times[tunnel] = start_s, end_s
        return tunnel

    def _close(self, tunnel: Tunnel) -> None:
        request, tunnel.state = tunnel.request, None
        flow = request.src, request.dst, request.match
        del self.entries[request.id]
        if others := tuple(other for other in self._flows.pop(flow) if other is not tunnel):
            self._flows[flow] = others
        if tunnel.reservation:
            self._meters_of(request).used.remove(tunnel.reservation.meter)
        if self._times.pop(tunnel, None) and len(self.alarms) > 4 * len(self._times):
            self.alarms[:] = [alarm for alarm in self.alarms if alarm[1] in self.entries]
            heapify(self.alarms)

    def _meters_of(self, request: Request) -> Pool:
        return self._meters[self._node.topology.host(request.src).switch]

    def _fail(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self._node.area, reason=reason)
