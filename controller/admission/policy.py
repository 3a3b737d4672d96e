"""What an admission policy is asked, and what it may answer."""

from typing import ClassVar, Protocol

from msgspec import Struct

from controller.routing.graph import Algorithm, Graph, LinkState, Path


class Demand(Struct, frozen=True):
    """A request, in terms of switches and links."""

    src: str
    dst: str
    rate_bps: int
    traffic_class: str
    access: tuple[LinkState, ...] = ()
    """The hosts' own links, where they have a capacity."""


class Refusal(Struct, frozen=True):
    reason: str
    max_rate_bps: int | None = None
    """The most that would fit now, where bandwidth is what is in the way."""


class Options(Struct, frozen=True):
    """What a policy is made with. Each takes what applies to it."""

    routing: Algorithm
    update_threshold: float | None = None
    """If given, classes other than EF are routed from tables that are rebuilt at this change."""


class Policy(Protocol):
    books: ClassVar[bool]
    """Whether an admitted rate is entered in the ledger, and so guaranteed."""

    def __init__(self, options: Options) -> None: ...

    def decide(self, graph: Graph, demand: Demand, cached: Path | None) -> Path | Refusal:
        """Picks a path. `cached` is the last one used between the same switches."""


def no_path(demand: Demand) -> Refusal:
    return Refusal(f"no working links lead from {demand.src} to {demand.dst}", 0)
