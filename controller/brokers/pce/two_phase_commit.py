"""Books a route: labels it, has every owner along it hold the rate, and then has them commit."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import lru_cache

from msgspec import Struct

from controller.admission.route import Backups, Route
from controller.brokers.effects import OWNER_TIMEOUT_S, Node, Write, broker_name
from controller.brokers.interning import RECENT
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Commit, Hold, Question, Release
from controller.brokers.records import Booking, Claim, Placement, Terms
from controller.brokers.tasks import Future
from controller.pipeline.label_allocation import ExhaustedError, LspTable
from controller.pipeline.lsp import Hop, backups_of, hop_arcs, hops_of
from controller.routing.network_calculus import QueueUse
from topologies.model import BACKBONE, Arc

NO_LABEL = "a switch has no free label"


class BookingFailure(Struct, frozen=True):
    reason: str
    stale: bool = False
    """An owner refused the hold. Its answer has renewed our view, so another try may work."""


class _Parts(Struct, frozen=True):
    """What all bookings of one LSP have in common. Each owner has a share of its links."""

    route: Route
    labels: tuple[tuple[int, ...], ...]
    owners: tuple[int, ...]
    shares: list[tuple[tuple[Arc, ...], tuple[Hop, ...], tuple[QueueUse, ...], Backups]]


class TwoPhaseCommit:
    def __init__(self, node: Node, lsdb: Lsdb, with_quota: Container[str]) -> None:
        self._node = node
        self._lsdb = lsdb
        self.with_quota = with_quota
        """The tenants whose every booking the parent must agree to."""
        self.lsps = LspTable(node.topology, node.area)
        self.bookings: dict[int, Booking] = {}
        self.claims: set[int] = set()
        self._parts = lru_cache(RECENT)(self._find_parts)

    def restore(self, booking: Booking) -> None:
        self.bookings[booking.id] = booking
        self.claims.add(booking.claim)
        for lsp, labels in zip(booking.route.lsps, booking.labels, strict=False):
            self.lsps.join(lsp, labels)

    async def book(
        self,
        booking_id: int,
        home: int,
        route: Route,
        terms: Terms,
        rate_bps: int = 0,
        access: tuple[Arc, ...] = (),
    ) -> Booking | BookingFailure:
        labels: list[tuple[int, ...]] = []
        try:
            for lsp in [] if terms.start_s else route.lsps:
                labels.append(self.lsps.join(lsp))
        except ExhaustedError:
            self._leave(route, len(labels))
            return BookingFailure(NO_LABEL)
        parts = self._parts(route, tuple(labels), access, terms.tenant in self.with_quota)
        claim_id, area = self._node.new_id(), self._node.area
        booking = Booking(booking_id, home, parts.route, parts.labels, claim_id, parts.owners)
        self.claims.add(claim_id)
        extras = route.bucket, route.deferred
        holds = {
            owner: self._hold(
                owner, Claim(claim_id, area, arcs, rate_bps, hops, terms, queues, *extras, backups)
            )
            for owner, (arcs, hops, queues, backups) in zip(parts.owners, parts.shares, strict=True)
        }
        error, silent = await _gather(holds)
        stale = bool(error) and not silent
        if not error:
            error, _ = await _gather(self._tell(booking, Commit(claim_id)))
        if error:
            await self._undo(booking)
            return BookingFailure(error, stale)
        self.bookings[booking_id] = booking
        self._node.effects.append(Write(booking))
        return booking

    def has_labels_for(self, route: Route, terms: Terms, beside: Placement | None) -> bool:
        ours = beside.route.lsps if beside and beside.coordinator == self._node.area else []
        return bool(terms.start_s) or self.lsps.has_labels_for(route.lsps + ours)

    @contextmanager
    def keeping_labels(self, route: Route, terms: Terms) -> Iterator[None]:
        """Keeps from others the labels that `has_labels_for` has just found."""
        lsps = [] if terms.start_s else route.lsps
        for lsp in lsps:
            self.lsps.join(lsp)
        try:
            yield
        finally:
            self._leave(route, len(lsps))

    async def unbook(self, booking_id: int) -> None:
        if booking := self.bookings.pop(booking_id, None):
            self._node.effects.append(Write(booking, keep=False))
            await self._undo(booking)

    def _find_parts(
        self,
        route: Route,
        labels: tuple[tuple[int, ...], ...],
        access: tuple[Arc, ...],
        quota: bool,
    ) -> _Parts:
        owner_of = self._lsdb.owner
        arcs: dict[int, list[Arc]] = {}
        hops: dict[int, list[Hop]] = {}
        for arc in route.arcs + access:
            arcs.setdefault(owner_of[arc], []).append(arc)
        if quota:
            arcs.setdefault(BACKBONE, [])
        for lsp, own in zip(route.lsps, labels, strict=False):
            along = hops_of(lsp, own, backups_of(lsp, labels[1:]))
            for hop, arc in zip(along, hop_arcs(lsp.path), strict=True):
                hops.setdefault(owner_of[arc], []).append(hop)
        owners, backups = tuple(arcs or [self._node.area]), route.backups
        shares = [
            (
                tuple(arcs.get(owner, ())),
                tuple(hops.get(owner, ())),
                tuple(use for use in route.queues if owner_of[use.arc] == owner),
                tuple(backup for backup in backups if owner_of[backup[0]] == owner),
            )
            for owner in owners
        ]
        return _Parts(route, labels, owners, shares)

    def _hold(self, owner: int, claim: Claim) -> Future[Ack | None]:
        ack = self._ask(owner, Hold(claim))
        if not ack.done:  # until the owner answers, our other requests must not count on it
            self._lsdb.expect(claim, 1)
            ack.then(lambda _: self._lsdb.expect(claim, -1))
        return ack

    def _ask(self, owner: int, question: Question) -> Future[Ack | None]:
        return self._node.ask(owner, question, Ack, OWNER_TIMEOUT_S)

    def _tell(self, booking: Booking, question: Question) -> dict[int, Future[Ack | None]]:
        return {owner: self._ask(owner, question) for owner in booking.owners}

    async def _undo(self, booking: Booking) -> None:
        """An owner that misses this drops the claim at its next audit."""
        self.claims.remove(booking.claim)
        self._leave(booking.route, len(booking.labels))
        await _gather(self._tell(booking, Release(booking.claim)))

    def _leave(self, route: Route, joined: int) -> None:
        for lsp in route.lsps[:joined]:
            self.lsps.leave(lsp)


def owner_unreachable(area: int) -> str:
    return f"{broker_name(area)} is not answering, and the path needs its links"


async def _gather(acks: dict[int, Future[Ack | None]]) -> tuple[str | None, bool]:
    """Waits for every owner. Returns an error if there was one, and whether any was silent."""
    error, silent = None, False
    for owner, future in acks.items():
        if (ack := await future) is None:
            error, silent = owner_unreachable(owner), True
        else:
            error = error or ack.error
    return error, silent
