"""Label switched paths: what a broker asks of each switch to carry one."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from msgspec import Struct

from controller.routing.graph import Path
from topologies.model import Arc


class Backup(Struct, frozen=True, gc=False):
    """Where a switch sends a packet by itself, the moment that the usual link is down."""

    next_switch: str
    next_label: int
    turns_back: bool = False


class Hop(Struct, frozen=True, gc=False, omit_defaults=True):
    """A label that a switch swaps towards `next_switch`, or pops if there is none."""

    switch: str
    label: int
    next_switch: str | None = None
    next_label: int = 0
    backup: Backup | None = None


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


class Steer(Struct, frozen=True):
    """Puts a class's unreserved traffic between two switches' hosts on an LSP."""

    switch: str
    dst_switch: str
    traffic_class: str
    next_switch: str
    next_label: int


Rule = Hop | Ingress | Steer


def backups_of(
    path: Path, detours: Sequence[Path], labels: Sequence[Sequence[int]]
) -> list[Backup]:
    return [
        Backup(detour[1], labels[place][0], place > 0 and detour[1] == path[place - 1])
        for place, detour in enumerate(detours)
    ]


def hops_of(path: Path, labels: Sequence[int], backups: Sequence[Backup] = ()) -> list[Hop]:
    """`labels[i]` is carried on the link from `path[i]` to `path[i + 1]`."""
    swaps = [
        Hop(path[i], labels[i - 1], path[i + 1], labels[i], backups[i] if backups else None)
        for i in range(1, len(labels))
    ]
    return [*swaps, Hop(path[-1], labels[-1])] if labels else []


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
