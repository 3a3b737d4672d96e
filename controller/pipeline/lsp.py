"""Label switched paths: what a broker asks of each switch to carry one."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from msgspec import Struct

from controller.routing.graph import Path
from topologies.model import Arc

USUAL_TTL, MAX_TTL = 64, 255
"""A label's TTL is set, since its packet's may be 1. Each link of an LSP takes one from it."""


class Lsp(Struct, frozen=True, gc=False, cache_hash=True):
    """Bookings with all of this alike share their labels."""

    path: Path
    detours: tuple["Lsp", ...] = ()
    levels: tuple[int, ...] = ()
    """For each switch, the level in `DELAY_QUEUES` of the queue that its packets leave by.

    0, or none at all, stands for the queue of their class.
    """

    def level(self, place: int) -> int:
        return self.levels[place] if self.levels else 0


class Backup(Struct, frozen=True, gc=False, omit_defaults=True):
    """Where a switch sends a packet by itself, the moment that the usual link is down."""

    next_switch: str
    next_label: int
    turns_back: bool = False
    level: int = 0


class Hop(Struct, frozen=True, gc=False, omit_defaults=True):
    """A label that a switch swaps towards `next_switch`, or pops if there is none."""

    switch: str
    label: int
    next_switch: str | None = None
    next_label: int = 0
    backup: Backup | None = None
    level: int = 0


class Ingress(Struct, frozen=True, gc=False):
    """A flow that its first switch polices, marks and, unless it stays there, labels."""

    switch: str
    src: str
    dst: str
    match: str
    traffic_class: str
    rate_bps: int
    meter: int
    next_switch: str | None = None
    next_label: int = 0
    backup: Backup | None = None
    burst_bytes: int | None = None
    levels: tuple[int, ...] = ()
    """Those of its LSP."""
    most_links: int = 0
    """On its path, or on any way by a backup."""


class Steer(Struct, frozen=True):
    """Puts a class's unreserved traffic between two switches' hosts on an LSP."""

    switch: str
    dst_switch: str
    traffic_class: str
    next_switch: str
    next_label: int


Rule = Hop | Ingress | Steer


def backups_of(lsp: Lsp, labels: Sequence[Sequence[int]]) -> list[Backup]:
    """`labels` are those of its detours."""
    return [
        Backup(
            next_switch=detour.path[1],
            next_label=labels[place][0],
            turns_back=place > 0 and detour.path[1] == lsp.path[place - 1],
            level=detour.level(0),
        )
        for place, detour in enumerate(lsp.detours)
    ]


def hops_of(lsp: Lsp, labels: Sequence[int], backups: Sequence[Backup] = ()) -> list[Hop]:
    """`labels[i]` is carried on the link from `path[i]` to `path[i + 1]`."""
    path = lsp.path
    swaps = [
        Hop(
            path[i],
            labels[i - 1],
            next_switch=path[i + 1],
            next_label=labels[i],
            backup=backups[i] if backups else None,
            level=lsp.level(i),
        )
        for i in range(1, len(labels))
    ]
    return [*swaps, Hop(path[-1], labels[-1], level=lsp.level(-1))] if labels else []


def hop_arcs(path: Path) -> list[Arc]:
    """The link whose owner installs each hop: the one that it feeds, or for the pop the last."""
    arcs = list(pairwise(path))
    return arcs[1:] + arcs[-1:]


class HopTable:
    """The hops that an owner has put in its switches, and how many claims need each."""

    def __init__(self) -> None:
        self._at: dict[str, dict[int, Hop]] = defaultdict(dict)
        self._more_users: dict[Hop, int] = {}  # beyond the first

    def __len__(self) -> int:
        return sum(map(len, self._at.values()))

    def clash(self, hops: Iterable[Hop]) -> Hop | None:
        """One whose label its switch has for something else."""
        for hop in hops:
            if self._at[hop.switch].get(hop.label, hop) != hop:
                return hop
        return None

    def join(self, hops: Iterable[Hop]) -> None:
        for hop in hops:
            if hop.label in (labels := self._at[hop.switch]):
                self._more_users[hop] = self._more_users.get(hop, 0) + 1
            else:
                labels[hop.label] = hop

    def leave(self, hops: Iterable[Hop]) -> list[Hop]:
        """Returns those that nobody needs now."""
        unused = []
        for hop in hops:
            if (more := self._more_users.pop(hop, 0)) > 1:
                self._more_users[hop] = more - 1
            elif not more:
                unused.append(self._at[hop.switch].pop(hop.label))
        return unused
