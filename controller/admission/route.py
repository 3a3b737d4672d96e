"""What is booked for a flow: a path, its backup paths, and its queue on each link."""

from itertools import pairwise

from msgspec import Struct

from controller.admission.policy import Refusal, RefusalCause
from controller.pipeline.lsp import MAX_TTL, Lsp
from controller.routing.graph import Path
from controller.routing.network_calculus import QueueUse, TokenBucket
from topologies.model import Arc

Backups = tuple[tuple[Arc, tuple[Arc, ...]], ...]
"""Links that only backup paths take, each with the links whose failure would move a flow there."""


def link_of(a: str, b: str) -> Arc:
    """One name for both directions, which fail together."""
    return (a, b) if a < b else (b, a)


class Route(Struct, frozen=True, gc=False, omit_defaults=True):
    path: Path
    detours: tuple[Path, ...] = ()
    """If it is protected: for each link, from that link's start to the egress without it."""
    queues: tuple[QueueUse, ...] = ()
    """For each of `arcs`, and then for the link to the host if that has a capacity.

    Empty for a flow that waits in its class's queue.
    """
    bucket: TokenBucket | None = None
    """What the queues are booked for, if the flow's delay is guaranteed."""
    bound_ms: float | None = None
    """The proven worst case, on its path and on each backup."""
    deferred: bool = False
    """Whether it is for later, and flows of lower priority keep its bandwidth until then."""

    @property
    def arcs(self) -> tuple[Arc, ...]:
        """Each once: the flow takes only one of these ways at a time."""
        if not self.detours:
            return tuple(pairwise(self.path))
        return tuple(dict.fromkeys(a for way in (self.path, *self.detours) for a in pairwise(way)))

    @property
    def backups(self) -> Backups:
        if not self.detours:
            return ()
        own = list(pairwise(self.path))
        failures: dict[Arc, list[Arc]] = {}
        for cut, detour in zip(own, self.detours, strict=True):
            for arc in pairwise(detour):
                failures.setdefault(arc, []).append(link_of(*cut))
        return tuple((arc, tuple(cuts)) for arc, cuts in failures.items() if arc not in own)

    @property
    def ways(self) -> list[Path]:
        """From ingress to egress: its path, and where it goes with each one link of that cut."""
        return [self.path, *(self.path[:cut] + detour for cut, detour in enumerate(self.detours))]

    @property
    def most_links(self) -> int:
        return (max(map(len, self.ways)) if self.detours else len(self.path)) - 1

    @property
    def lsps(self) -> list[Lsp]:
        """Its path with the detours that protect it, then each detour as a plain LSP."""
        if not self.detours:
            return [Lsp(self.path, (), self._levels(self.path) if self.queues else ())]
        detours = tuple(Lsp(detour, (), self._levels(detour)) for detour in self.detours)
        return [Lsp(self.path, detours, self._levels(self.path)), *detours]

    def too_long(self) -> Refusal | None:
        if self.most_links <= MAX_TTL:
            return None
        return Refusal(
            f"the route from {self.path[0]} to {self.path[-1]} has {self.most_links} links, and an "
            f"MPLS label's TTL ends after {MAX_TTL}: choose hosts that are closer together",
            cause=RefusalCause.HOPS,
        )

    def _levels(self, way: Path) -> tuple[int, ...]:
        if not self.queues:
            return ()
        levels = {use.arc: use.level for use in self.queues}
        to_host = self.queues[-1].level if len(self.queues) > len(self.arcs) else 0
        return (*(levels[arc] for arc in pairwise(way)), to_host)
