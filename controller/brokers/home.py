"""A broker as the home of its hosts' reservations.

The home has a path booked, by itself or by the parent, and then opens the ingress. It alone
says whether a reservation exists: a booking that it does not know is an orphan.
"""

from dataclasses import dataclass, field
from itertools import pairwise

from msgspec.structs import replace

from controller.brokers.coordinator import Coordinator
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, TearDown
from controller.brokers.node import ALLOCATE_TIMEOUT_S, Announce, Node, Write, broker_name
from controller.brokers.records import Decision, Outcome, Request, Reservation, Status
from controller.brokers.tasks import Future, spawn
from controller.pipeline.lsp import METERS, Ingress, Pool
from topologies.model import BACKBONE


@dataclass(slots=True, eq=False)
class _Entry:
    """A request from its arrival until it is refused or released."""

    request: Request
    booking: int
    decision: Future[Decision] = field(default_factory=Future)
    reservation: Reservation | None = None
    removal: Future[str | None] | None = None


class Home:
    def __init__(self, node: Node, lsdb: Lsdb, coordinator: Coordinator, strict: bool) -> None:
        self._node = node
        self._lsdb = lsdb
        self._coordinator = coordinator
        self._strict = strict
        self.entries: dict[str, _Entry] = {}
        self.bookings: set[int] = set()
        self._flows: dict[tuple[str, str, str], _Entry] = {}
        self._stuck: set[str] = set()  # ending, but the ingress switch has not confirmed it
        self._meters = {switch: Pool(METERS) for switch in node.topology.switches_in(node.area)}

    def restore(self, reservation: Reservation) -> None:
        entry = self._open(reservation.request, reservation.id)
        entry.reservation = reservation
        entry.decision.resolve(_admitted(reservation))
        self._meters[reservation.path[0]].used.add(reservation.meter)
        if reservation.ending:
            self._stuck.add(reservation.request.id)
        else:
            self._node.program(add=(_ingress(reservation),))

    async def reserve(self, request: Request) -> Decision:
        flow = request.src, request.dst, request.match
        if known := self.entries.get(request.id) or self._flows.get(flow):
            return await self._repeat(request, known)
        if request.dry_run:
            return await self._find_path(request, self._node.new_id())

        started = self._node.now
        entry = self._open(request, self._node.new_id())
        decision = await self._find_path(request, entry.booking)
        if decision.outcome is Outcome.ADMITTED:
            decision = await self._activate(entry, decision)
        else:
            self._close(entry)
        self._node.effects.append(Announce(decision, self._node.now - started))
        entry.decision.resolve(decision)
        return decision

    async def release(self, reservation_id: str) -> Decision | None:
        entry = self.entries.get(reservation_id)
        if entry is None or (decision := await entry.decision).outcome is not Outcome.ADMITTED:
            return None
        if error := await self._remove(entry):
            reason = f"{error}; the release will finish by itself when the switch is back"
            return replace(decision, outcome=Outcome.UNAVAILABLE, reason=reason)
        return replace(decision, outcome=Outcome.RELEASED)

    def show(self, reservation_id: str | None) -> tuple[Decision, ...]:
        ids = self.entries if reservation_id is None else [reservation_id]
        return tuple(
            replace(_admitted(entry.reservation), reason=self._trouble(entry.reservation))
            for entry in map(self.entries.get, ids)
            if entry and entry.reservation and entry.decision.done
            if entry.decision.value.outcome is Outcome.ADMITTED
        )

    def retry_removals(self) -> None:
        for reservation_id in sorted(self._stuck):
            self._remove(self.entries[reservation_id])

    async def _repeat(self, request: Request, known: _Entry) -> Decision:
        """Answers a request whose id or flow is taken."""
        if known.reservation and known.reservation.ending:
            reason = f"switch {known.reservation.path[0]} has yet to let go of this flow: ask again"
            return self._fail(request, Outcome.UNAVAILABLE, reason)
        if known.request == request:
            return await known.decision
        if known.request.id == request.id:
            reason = "this Idempotency-Key was used for a different request: use a new one"
        else:
            reason = (
                f"match {request.match} from {request.src} to {request.dst} is already reserved "
                f"as {known.request.id}: release that, or give another match"
            )
        return self._fail(request, Outcome.INVALID, reason)

    async def _find_path(self, request: Request, booking: int) -> Decision:
        node = self._node
        own = None
        if self._is_local(request):
            own = await self._coordinator.allocate(node.area, booking, request)
            if own.outcome is Outcome.ADMITTED or node.area == BACKBONE or self._strict:
                return own
        question = Allocate(booking, request)
        if decision := await node.ask(BACKBONE, question, Decision, ALLOCATE_TIMEOUT_S):
            return decision
        node.ask(BACKBONE, TearDown(booking), Ack, ALLOCATE_TIMEOUT_S)  # in case it is only slow
        away = f"{broker_name(BACKBONE)} is not answering"
        if own:
            return replace(own, reason=f"{own.reason} ({away}, so no way round was sought)")
        reason = f"{away}, and only it can admit a request that leaves area {node.area}"
        return self._fail(request, Outcome.UNAVAILABLE, reason)

    def _is_local(self, request: Request) -> bool:
        topology, area = self._node.topology, self._node.area
        return area == BACKBONE or (
            area in topology.areas_of[topology.host(request.dst).switch]
            and all(self._lsdb.owner[a] == area for a in self._coordinator.access_arcs(request))
        )

    async def _activate(self, entry: _Entry, found: Decision) -> Decision:
        """The rest of the LSP is in place. Opening the ingress is what lets packets onto it."""
        request, meters = entry.request, self._meters[found.path[0]]
        if meters.full:
            await self._give_back(entry, found.decided_by)
            return self._fail(request, Outcome.REJECTED, f"{found.path[0]} has no free meter")
        entry.reservation = Reservation(
            entry.booking, request, found.decided_by, found.path, found.labels, meters.take()
        )
        self._node.effects.append(Write(entry.reservation))
        if error := await self._node.program(add=(_ingress(entry.reservation),)):
            await self._remove(entry)
            return self._fail(request, Outcome.UNAVAILABLE, error)
        return found

    def _remove(self, entry: _Entry) -> Future[str | None]:
        if entry.removal is None or entry.request.id in self._stuck:
            self._stuck.discard(entry.request.id)
            entry.removal = spawn(self._deactivate(entry))
        return entry.removal

    async def _deactivate(self, entry: _Entry) -> str | None:
        """The bandwidth stays booked until the switch confirms that nothing can use it."""
        reservation = entry.reservation
        assert reservation is not None
        if not reservation.ending:
            reservation = entry.reservation = replace(reservation, ending=True)
            self._node.effects.append(Write(reservation))
        if error := await self._node.program(remove=(_ingress(reservation),)):
            self._stuck.add(entry.request.id)
            return error
        self._meters[reservation.path[0]].used.remove(reservation.meter)
        self._node.effects.append(Write(reservation, keep=False))
        if entry.decision.done and entry.decision.value.outcome is Outcome.ADMITTED:
            released = replace(entry.decision.value, outcome=Outcome.RELEASED)
            self._node.effects.append(Announce(released))
        await self._give_back(entry, reservation.coordinator)
        return None

    async def _give_back(self, entry: _Entry, coordinator: int) -> None:
        """A coordinator that is away finds the booking orphaned when it returns."""
        self._close(entry)
        await self._node.ask(coordinator, TearDown(entry.booking), Ack, ALLOCATE_TIMEOUT_S)

    def _open(self, request: Request, booking: int) -> _Entry:
        entry = self.entries[request.id] = _Entry(request, booking)
        self._flows[request.src, request.dst, request.match] = entry
        self.bookings.add(booking)
        return entry

    def _close(self, entry: _Entry) -> None:
        request = entry.request
        del self.entries[request.id], self._flows[request.src, request.dst, request.match]
        self.bookings.remove(entry.booking)

    def _trouble(self, reservation: Reservation) -> str | None:
        if reservation.ending:
            return "being released"
        for a, b in pairwise(reservation.path):
            if self._lsdb.status[a, b] is Status.DOWN:
                return f"not carried now: the link {a} -> {b} is down"
        return None

    def _fail(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self._node.area, reason=reason)


def _admitted(held: Reservation) -> Decision:
    return Decision(held.request, Outcome.ADMITTED, held.coordinator, held.path, held.labels)


def _ingress(reservation: Reservation) -> Ingress:
    request, path, labels = reservation.request, reservation.path, reservation.labels
    return Ingress(
        path[0],
        request.src,
        request.dst,
        request.match,
        request.traffic_class,
        request.rate_bps,
        reservation.meter,
        next_switch=path[1] if labels else None,
        next_label=labels[0] if labels else 0,
    )
