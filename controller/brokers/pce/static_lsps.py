"""LSPs that a broker keeps for its own use. They book no bandwidth."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from controller.admission.route import Route
from controller.brokers.effects import Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.pce.two_phase_commit import BookingFailure, TwoPhaseCommit
from controller.brokers.records import STATIC, Booking, Terms
from controller.brokers.tasks import Future, spawn
from controller.routing.graph import Path

_RETRY_S = 1.0
_GRACE_S = 10.0  # after a restart, for the switches to stop using LSPs that nobody wants now


class StaticLsps:
    """`standing` paths are installed as soon as their links are up, and stay."""

    def __init__(
        self, node: Node, lsdb: Lsdb, two_phase: TwoPhaseCommit, standing: Iterable[Path]
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._two_phase = two_phase
        self._missing = dict.fromkeys(standing, 0.0)  # and when each is next to be tried
        self._users: Counter[Path] = Counter()
        self._held: dict[Path, Future[Booking | BookingFailure]] = {}
        self._sweep_s: float | None = node.now + _GRACE_S

    def restore(self, booking: Booking) -> None:
        self._held[booking.route.path] = Future()
        self._held[booking.route.path].resolve(booking)

    @property
    def settled(self) -> bool:
        return not any(map(self.is_usable, self._missing))

    def is_usable(self, path: Path) -> bool:
        return all(map(self._lsdb.is_usable, pairwise(path)))

    def tick(self) -> None:
        now = self._node.now
        for path, due_s in list(self._missing.items()):
            if due_s <= now and (path in self._held or self.is_usable(path)):
                spawn(self._stand(path))
        if self._sweep_s is not None and now >= self._sweep_s:
            self._sweep_s = None
            for path in [path for path in self._held if not self._users[path]]:
                self._drop(path)

    async def acquire(self, path: Path) -> tuple[int, ...] | None:
        """Its labels, once every switch along it has confirmed them."""
        self._users[path] += 1
        if path not in self._held:
            key = self._node.new_id()
            self._held[path] = spawn(self._two_phase.book(key, STATIC, Route(path), Terms(key)))
        if isinstance(booking := await self._held[path], Booking):
            return booking.labels[0]
        self.release(path)
        return None

    def release(self, path: Path) -> None:
        self._users[path] -= 1
        if not self._users[path]:
            del self._users[path]
            self._drop(path)

    async def _stand(self, path: Path) -> None:
        self._missing[path] = float("inf")
        if await self.acquire(path) is None:
            self._missing[path] = self._node.now + _RETRY_S
        else:
            del self._missing[path]

    def _drop(self, path: Path) -> None:
        if isinstance(booking := self._held.pop(path).value, Booking):
            spawn(self._two_phase.unbook(booking.id))
