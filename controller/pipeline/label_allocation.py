"""Allocates MPLS labels to LSPs, and divides label, meter and group numbers among the brokers."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from controller.pipeline.lsp import Lsp, hop_arcs
from controller.routing.graph import Path
from topologies.model import BACKBONE, Topology

METERS = range(1000, 60900)
STORM_METERS = range(METERS.stop, 61000)
"""Only the broker of a switch's hosts puts meters on it. Other ids are left to other apps."""
_FIRST_LABEL = 16  # those below have fixed meanings (RFC 3032)
_LABELS = 2**20


class ExhaustedError(Exception):
    """Every number of a pool is in use."""


class Pool:
    """Hands out numbers in rotation, so that one just freed is the last to be used again."""

    def __init__(self, numbers: range, start: int = 0) -> None:
        self._numbers = numbers
        self._next = start
        self.used: set[int] = set()

    @property
    def free(self) -> int:
        return len(self._numbers) - len(self.used)

    @property
    def full(self) -> bool:
        return self.free <= 0

    def take(self) -> int:
        used, size = self.used, len(self._numbers)
        if len(used) >= size:
            raise ExhaustedError
        while (number := self._numbers[self._next % size]) in used:
            self._next += 1
        self._next += 1
        used.add(number)
        return number


def label_range(topology: Topology, area: int) -> range:
    """The parent sets up most LSPs and has the lower half. The children share the rest."""
    if area == BACKBONE:
        return range(_FIRST_LABEL, _LABELS // 2)
    size = _LABELS // 2 // (len(topology.areas) - 1)
    start = _LABELS // 2 + size * (topology.areas.index(area) - 1)
    return range(start, start + size)


def group_range(topology: Topology, area: int) -> range:
    """A group is numbered after its hop's label, or above those after its ingress's meter."""
    start = 2 * _LABELS * (1 + topology.areas.index(area))
    return range(start, start + 2 * _LABELS)


def fence_range(groups: range) -> range:
    """The part of a broker's groups that no label or meter names."""
    return groups[_LABELS : _LABELS + _LABELS // 2]


def reflector_group(groups: range, port: int) -> int:
    """The group that answers probes for a host's port. These follow the fence's."""
    return fence_range(groups).stop + port


@dataclass(slots=True)
class _Labels:
    labels: tuple[int, ...]
    users: int = 0


class LspTable:
    """One broker's LSPs. Bookings with the same path, detours and queues share one."""

    def __init__(self, topology: Topology, area: int) -> None:
        self._owner = {arc: link.area for link in topology.links for arc in link.arcs}
        # A border switch's brokers have interleaved label ranges. So a label that one of them
        # still holds after a crash is never given to another, which could not know of it.
        self._pools: dict[tuple[str, int], Pool] = {}
        numbers = label_range(topology, area)
        for place, (switch, owners) in enumerate(topology.areas_of.items(), 1):
            # Starting each switch elsewhere makes a swap visible: 3000 becomes 4000.
            start = (1000 * place - numbers.start % 1000) // len(owners)
            for turn, owner in enumerate(owners):
                self._pools[switch, owner] = Pool(numbers[turn :: len(owners)], start)
        self._least_room = len(numbers) // len(topology.areas)
        self._lsps: dict[Lsp, _Labels] = {}
        self._unprotected: dict[Path, int] = {}
        self._pools_along = lru_cache(4096)(self._find_pools)

    def __len__(self) -> int:
        return len(self._lsps)

    def __contains__(self, path: Path) -> bool:
        return path in self._unprotected

    def has_labels_for(self, lsps: Iterable[Lsp]) -> bool:
        new = {lsp for lsp in lsps if lsp not in self._lsps}
        needed = Counter(pool for lsp in new for pool in self._pools_along(lsp.path))
        return all(count <= pool.free for pool, count in needed.items())

    def join(self, lsp: Lsp, stored: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """Its labels: those it has, else the `stored` ones, else new ones."""
        known = self._lsps.get(lsp)
        if known is None:
            pools = self._pools_along(lsp.path)
            if stored is not None:
                for pool, label in zip(pools, stored, strict=True):
                    pool.used.add(label)
            elif len(self._lsps) >= self._least_room and any(pool.full for pool in pools):
                raise ExhaustedError
            known = self._lsps[lsp] = _Labels(stored or tuple(map(Pool.take, pools)))
            if not lsp.detours:
                self._unprotected[lsp.path] = self._unprotected.get(lsp.path, 0) + 1
        known.users += 1
        return known.labels

    def leave(self, lsp: Lsp) -> bool:
        """Says whether that took the last unprotected LSP off its path."""
        known = self._lsps[lsp]
        known.users -= 1
        if known.users:
            return False
        del self._lsps[lsp]
        for pool, label in zip(self._pools_along(lsp.path), known.labels, strict=True):
            pool.used.remove(label)
        if lsp.detours:
            return False
        if others := self._unprotected.pop(lsp.path) - 1:
            self._unprotected[lsp.path] = others
        return not others

    def _find_pools(self, path: Path) -> list[Pool]:
        owners = (self._owner[arc] for arc in hop_arcs(path))
        return [self._pools[key] for key in zip(path[1:], owners, strict=True)]
