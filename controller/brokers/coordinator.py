"""A broker as the chooser of paths: a child inside its area, the parent everywhere.

It asks the policy for a path, has every owner along it hold the rate, and then has them commit.
"""

from itertools import pairwise

from controller.admission.policy import Demand, Policy, Refusal
from controller.brokers.cache import PathCache
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Commit, Hold, Question, Release
from controller.brokers.node import OWNER_TIMEOUT_S, Node, Write, broker_name
from controller.brokers.records import Booking, Claim, Decision, Outcome, Request, Status
from controller.brokers.tasks import Future, spawn
from controller.pipeline.lsp import ExhaustedError, Hop, LspTable, hop_arcs, hops_of
from controller.routing.custom import RoutingError
from controller.routing.graph import Path
from controller.routing.widest_shortest import widest_shortest
from topologies.model import Arc

MAX_ATTEMPTS = 8


class Coordinator:
    def __init__(self, node: Node, lsdb: Lsdb, policy: Policy, cache: PathCache | None) -> None:
        self._node = node
        self._lsdb = lsdb
        self._policy = policy
        self._cache = cache
        self.lsps = LspTable(node.topology, node.area)
        self.bookings: dict[int, Booking] = {}
        self.claims: set[int] = set()
        self._deciding: dict[int, Future[Decision]] = {}

    def restore(self, booking: Booking) -> None:
        self.bookings[booking.id] = booking
        self.claims.add(booking.claim)
        self.lsps.join(booking.path, booking.labels)

    def access_arcs(self, request: Request) -> tuple[Arc, ...]:
        """The hosts' own links, where they have a capacity."""
        src, dst = self._node.topology.host(request.src), self._node.topology.host(request.dst)
        arcs = (src.name, src.switch), (dst.switch, dst.name)
        return tuple(arc for arc in arcs if arc in self._lsdb.links)

    async def allocate(self, home: int, booking_id: int, request: Request) -> Decision:
        if booking := self.bookings.get(booking_id):
            return self._admit(request, booking.path, booking.labels)
        if deciding := self._deciding.get(booking_id):
            return await deciding
        deciding = self._deciding[booking_id] = Future()
        decision = await self._decide(home, booking_id, request)
        del self._deciding[booking_id]
        deciding.resolve(decision)
        return decision

    async def tear_down(self, booking_id: int) -> Ack:
        if deciding := self._deciding.get(booking_id):
            await deciding
        if booking := self.bookings.pop(booking_id, None):
            self._node.effects.append(Write(booking, keep=False))
            await self._undo(booking)
        return Ack()

    async def _decide(self, home: int, booking_id: int, request: Request) -> Decision:
        node = self._node
        access = self.access_arcs(request)
        demand = Demand(
            node.topology.host(request.src).switch,
            node.topology.host(request.dst).switch,
            request.rate_bps,
            request.traffic_class,
            tuple(self._lsdb.links[arc] for arc in access),
        )
        rate_bps = request.rate_bps if self._policy.books else 0
        for _ in range(MAX_ATTEMPTS):
            try:
                path = self._choose(demand)
            except RoutingError as failure:
                return self._fail(request, Outcome.UNAVAILABLE, str(failure))
            if isinstance(path, Refusal):
                return self._refuse(request, demand, path, rate_bps)
            if request.dry_run:
                return self._admit(request, path, ())
            try:
                labels = self.lsps.join(path)
            except ExhaustedError:
                return self._fail(request, Outcome.REJECTED, "a switch has no free label")
            if self._cache:
                self._cache.put(path)

            claims = self._split(path, labels, access, rate_bps)
            claim_id = next(iter(claims.values())).id
            booking = Booking(booking_id, home, path, labels, claim_id, tuple(claims))
            self.claims.add(claim_id)
            holds = {owner: spawn(self._hold(owner, claim)) for owner, claim in claims.items()}
            error, silent = await _gather(holds)
            if error and not silent:  # our picture was stale, and the refusal has renewed it
                node.counts["retries"] += 1
                await self._undo(booking)
                continue
            if not error:
                error, _ = await _gather(self._tell(booking, Commit(claim_id)))
            if error:
                await self._undo(booking)
                return self._fail(request, Outcome.UNAVAILABLE, error)
            self.bookings[booking_id] = booking
            node.effects.append(Write(booking))
            return self._admit(request, path, labels)
        reason = (
            f"other requests took the room {MAX_ATTEMPTS} times over (last: {error}); ask again"
        )
        return self._fail(request, Outcome.REJECTED, reason)

    def _choose(self, demand: Demand) -> Path | Refusal:
        graph = self._lsdb.bookable
        cached = self._cache.get(graph, demand.src, demand.dst) if self._cache else None
        path = self._policy.decide(graph, demand, cached)
        self._node.counts["cache_hits" if path is cached else "path_searches"] += 1
        return path

    def _split(
        self, path: Path, labels: tuple[int, ...], access: tuple[Arc, ...], rate_bps: int
    ) -> dict[int, Claim]:
        """Each owner's claim."""
        owner_of = self._lsdb.owner
        arcs: dict[int, list[Arc]] = {}
        hops: dict[int, list[Hop]] = {}
        for arc in (*pairwise(path), *access):
            arcs.setdefault(owner_of[arc], []).append(arc)
        for hop, arc in zip(hops_of(path, labels), hop_arcs(path), strict=True):
            hops.setdefault(owner_of[arc], []).append(hop)
        claim_id, area = self._node.new_id(), self._node.area
        return {
            owner: Claim(claim_id, area, tuple(owned), rate_bps, tuple(hops.get(owner, ())))
            for owner, owned in (arcs or {area: []}).items()
        }

    async def _hold(self, owner: int, claim: Claim) -> Ack | None:
        # Until the owner answers, our other requests must not count on the same room.
        self._lsdb.expect(claim.arcs, claim.rate_bps)
        ack = await self._ask(owner, Hold(claim))
        self._lsdb.expect(claim.arcs, -claim.rate_bps)
        return ack

    def _ask(self, owner: int, question: Question) -> Future[Ack | None]:
        return self._node.ask(owner, question, Ack, OWNER_TIMEOUT_S)

    def _tell(self, booking: Booking, question: Question) -> dict[int, Future[Ack | None]]:
        return {owner: self._ask(owner, question) for owner in booking.owners}

    async def _undo(self, booking: Booking) -> None:
        """An owner that misses this drops the claim at its next audit."""
        self.claims.remove(booking.claim)
        self.lsps.leave(booking.path)
        if self._cache and booking.path not in self.lsps:
            self._cache.unused(booking.path)
        await _gather(self._tell(booking, Release(booking.claim)))

    def _refuse(
        self, request: Request, demand: Demand, refusal: Refusal, rate_bps: int
    ) -> Decision:
        """Tells a lack of room from the absence of a broker or switch that has the room."""
        lsdb = self._lsdb
        if lsdb.anyone_away and all(link.available_bps >= rate_bps for link in demand.access):
            path = widest_shortest(lsdb.hoped_for, demand.src, demand.dst, rate_bps)
            for arc in pairwise(path or ()):
                if not lsdb.is_present(lsdb.owner[arc]):
                    return self._fail(request, Outcome.UNAVAILABLE, _away(lsdb.owner[arc]))
                if lsdb.status[arc] is Status.UNKNOWN:
                    reason = f"switch {arc[0]} or {arc[1]} is not connected to its broker"
                    return self._fail(request, Outcome.UNAVAILABLE, reason)
        area, most = self._node.area, refusal.max_rate_bps
        return Decision(request, Outcome.REJECTED, area, reason=refusal.reason, max_rate_bps=most)

    def _admit(self, request: Request, path: Path, labels: tuple[int, ...]) -> Decision:
        return Decision(request, Outcome.ADMITTED, self._node.area, path, labels)

    def _fail(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self._node.area, reason=reason)


def _away(area: int) -> str:
    return f"{broker_name(area)} is not answering, and the path needs its links"


async def _gather(acks: dict[int, Future[Ack | None]]) -> tuple[str | None, bool]:
    """Waits for every owner. Returns an error if there was one, and whether any was silent."""
    error, silent = None, False
    for owner, future in acks.items():
        if (ack := await future) is None:
            error, silent = _away(owner), True
        else:
            error = error or ack.error
    return error, silent
