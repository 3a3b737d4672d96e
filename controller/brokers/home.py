"""A broker as the home of its hosts' reservations.

The home has a path booked, by itself or by the parent, and then opens the ingress. It alone
says whether a reservation exists: a booking that it does not know is an orphan.
"""

from heapq import heapify, heappush

from msgspec.structs import replace

from controller.admission.policy import Policy
from controller.brokers.entry import Entry, assess
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Allocate
from controller.brokers.node import Announce, Node
from controller.brokers.placer import Placer
from controller.brokers.records import (
    FOREVER,
    Decision,
    Outcome,
    Request,
    Reservation,
    State,
    Terms,
)
from controller.pipeline.lsp import METERS, Pool


class Home:
    def __init__(self, node: Node, lsdb: Lsdb, placer: Placer, policy: Policy) -> None:
        self._node = node
        self._lsdb = lsdb
        self._placer = placer
        self._policy = policy
        self.entries: dict[str, Entry] = {}
        self.troubled: set[Entry] = set()
        self.alarms: list[tuple[float, str]] = []
        """A heap of the times at which reservations start and end."""
        self._flows: dict[tuple[str, str, str], tuple[Entry, ...]] = {}
        self._times: dict[Entry, tuple[float, float]] = {}  # of those that have any
        self._meters = {switch: Pool(METERS) for switch in node.topology.switches_in(node.area)}

    def restore(self, held: Reservation) -> None:
        entry = self._open(held.request, held.id, held.start_s, held.end_s)
        self._meters_of(held.request).used.add(held.meter)
        self._placer.restore(entry, held)
        self._watch(entry, held)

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

        entry = self._open(request, key, start_s, end_s)
        async with entry:
            decision = await self._placer.find(ask)
            decided_s = node.now - asked_at
            if decision.outcome is Outcome.ADMITTED:
                decision = await self._admit(entry, decision, start_s, end_s)
            else:
                self._close(entry)
            if decision.outcome is not Outcome.ADMITTED:
                entry.refusal = decision
            node.announce(Announce(decision, node.now - asked_at, decided_s=decided_s))
        return decision

    async def release(self, reservation_id: str) -> Decision | None:
        if (entry := self.entries.get(reservation_id)) is None:
            return None
        async with entry:
            return await self.end(entry, "released") if entry.state else None

    async def resize(self, reservation_id: str, rate_bps: int, dry_run: bool) -> Decision | None:
        """If the new rate does not fit, the reservation stays as it was."""
        if (entry := self.entries.get(reservation_id)) is None:
            return None
        async with entry:
            if not entry.is_live or not (held := entry.reservation):
                return None
            if held.start_s <= self._node.now and self.predecessor(entry):
                reason = "the booking before it has yet to let go of this flow: ask again"
                return self._fail(held.request, Outcome.UNAVAILABLE, reason)
            # Where nothing is booked, only the policy can say whether a higher rate fits.
            shrinks = rate_bps <= held.rate_bps
            stay = shrinks or self._policy.booked_bps(held.request.traffic_class, rate_bps) > 0
            changes = {"rate_bps": rate_bps, "dry_run": dry_run}
            ask = self.asking(held, stay, **changes)
            found = await self._placer.find(ask)
            exposed = held.request.protect and entry.state is State.DEGRADED
            if found.outcome is not Outcome.ADMITTED and shrinks and exposed:
                # Asking for less must not wait on a backup that it has lost already.
                found = await self._placer.find(self.asking(held, stay, protect=False, **changes))
            if found.outcome is not Outcome.ADMITTED or dry_run:
                return found
            if error := await self._placer.move(entry, found.placement):
                return self._fail(ask.request, Outcome.UNAVAILABLE, error)
            self.review(entry, "resized")
            return entry.as_decision(self._node.area)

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

    def review(self, entry: Entry, event: str | None = None) -> None:
        """Works out how it is faring, and announces `event`, or else any change."""
        assert entry.reservation is not None
        before = entry.state
        entry.state, entry.reason = assess(entry.reservation, self._lsdb, self._node.now)
        (self.troubled.add if entry.reason and entry.is_live else self.troubled.discard)(entry)
        events = [event] if event else []
        if before and entry.state is not before and entry.is_live:
            if entry.state is not State.ACTIVE:
                events.append(entry.state.value)
            elif before is not State.SCHEDULED:
                events.append("recovered")
        for name in events:
            self._node.announce(Announce(entry.as_decision(self._node.area), event=name))

    async def end(self, entry: Entry, event: str, reason: str | None = None) -> Decision:
        """For whoever holds the entry. It stays booked until its switch has confirmed."""
        last = replace(entry.as_decision(self._node.area, Outcome.RELEASED), state=None)
        if entry.is_live:
            entry.state, entry.reason = State.ENDING, "being released"
            self.troubled.discard(entry)
            self._node.announce(Announce(replace(last, reason=reason), event=event))
        if error := await self._placer.move(entry, None, ending=True):
            reason = f"{error}; the release will finish by itself when the switch is back"
            return replace(last, outcome=Outcome.UNAVAILABLE, reason=reason)
        self._close(entry)
        return replace(last, reason=reason)

    async def settle(self, entry: Entry) -> str | None:
        """Tries again to have the ingress switch confirm what is written down."""
        async with entry:
            if entry not in self._placer.unsettled:
                return None
            error = await self._placer.settle(entry)
            if not error and entry.reservation and entry.reservation.ending:
                self._close(entry)
            return error

    async def _admit(self, entry: Entry, found: Decision, start_s: float, end_s: float) -> Decision:
        """The rest of the LSP is in place. Opening the ingress is what lets packets onto it."""
        request, meters = entry.request, self._meters_of(entry.request)
        assert found.placement is not None
        if meters.full:
            await self._placer.give_back(found.placement)
            self._close(entry)
            return self._fail(request, Outcome.REJECTED, f"{found.path[0]} has no free meter")
        held = Reservation(
            entry.key, request, request.rate_bps, meters.take(), found.placement, (), start_s, end_s
        )
        if error := await self._placer.place(entry, held):
            if not await self._placer.move(entry, None, ending=True):
                self._close(entry)
            return self._fail(request, Outcome.UNAVAILABLE, error)
        self._watch(entry, held)
        return entry.as_decision(self._node.area)

    def _watch(self, entry: Entry, held: Reservation) -> None:
        self.review(entry)
        for time_s in (held.start_s, held.end_s):
            if 0 < time_s < FOREVER:
                heappush(self.alarms, (time_s, held.request.id))

    async def _repeat(self, request: Request, known: Entry) -> Decision:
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

    def _same_flow(self, request: Request, start_s: float, end_s: float) -> Entry | None:
        if start_s <= self._node.now:  # one that is past its end may still have the rule
            start_s = 0
        for other in self._flows.get((request.src, request.dst, request.match), ()):
            its_start_s, its_end_s = self._times.get(other, (0, FOREVER))
            if its_start_s < end_s and start_s < its_end_s:
                return other
        return None

    def predecessor(self, entry: Entry) -> Entry | None:
        """An earlier booking of the same flow. They would need the same rule in the switch."""
        request = entry.request
        flow = self._flows[request.src, request.dst, request.match]
        return next(
            (o for o in flow if self._times.get(o, (0,)) < self._times.get(entry, (0,))), None
        )

    def _terms(self, key: int, request: Request, start_s: float, end_s: float) -> Terms:
        start_s = start_s if start_s > self._node.now else 0.0
        facts = request.id, request.traffic_class, request.rate_bps, request.priority
        return Terms(key, *facts, start_s, end_s, request.tenant or "")

    def _open(self, request: Request, key: int, start_s: float, end_s: float) -> Entry:
        entry = self.entries[request.id] = Entry(request, key)
        flow = request.src, request.dst, request.match
        self._flows[flow] = (*self._flows.get(flow, ()), entry)
        if start_s or end_s < FOREVER:
            self._times[entry] = start_s, end_s
        return entry

    def _close(self, entry: Entry) -> None:
        request, entry.state = entry.request, None
        flow = request.src, request.dst, request.match
        del self.entries[request.id]
        if others := tuple(other for other in self._flows.pop(flow) if other is not entry):
            self._flows[flow] = others
        if entry.reservation:
            self._meters_of(request).used.remove(entry.reservation.meter)
        if self._times.pop(entry, None) and len(self.alarms) > 4 * len(self._times):
            self.alarms[:] = [alarm for alarm in self.alarms if alarm[1] in self.entries]
            heapify(self.alarms)

    def _meters_of(self, request: Request) -> Pool:
        return self._meters[self._node.topology.host(request.src).switch]

    def _fail(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self._node.area, reason=reason)
