"""What an admission policy is asked, and what it may answer."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from enum import Enum

from msgspec import Struct

from controller.pipeline.classes import CLASSES
from controller.pipeline.policer import metered_bps
from controller.pipeline.queues import QueuePlan
from controller.routing.bounded import UNBOUNDED, Bounds
from controller.routing.graph import Algorithm, Graph, LinkState, Path
from controller.routing.network_calculus import TokenBucket
from controller.routing.path_vector import McqosAgent
from topologies.model import BACKBONE, Arc, Topology


class FlowSpec(Struct, frozen=True):
    """A request, in terms of switches and links."""

    src: str
    dst: str
    rate_bps: int
    traffic_class: str
    access: tuple[LinkState, ...] = ()
    """The hosts' own links, where they have a capacity."""
    bounds: Bounds = UNBOUNDED
    now: float = 0.0
    bucket: TokenBucket | None = None
    """What the flow's policer passes, if its delay is to be guaranteed."""
    dry_run: bool = False
    repair: bool = False
    """Whether the flow has been admitted already, and has to leave its path."""

    @property
    def access_arcs(self) -> tuple[Arc, ...]:
        return tuple((link.src, link.dst) for link in self.access) if self.access else ()

    @property
    def to_host(self) -> list[LinkState]:
        """Of the hosts' links, only the one towards the destination has queues."""
        return [link for link in self.access if link.src == self.dst]

    def full_host_links(self, rate_bps: int) -> list[LinkState]:
        return [link for link in self.access if link.available_bps < rate_bps]


class RefusalCause(str, Enum):
    """An answer's `cause`, and a label of the metrics. docs/api.md explains each."""

    BANDWIDTH = "bandwidth"
    NO_PATH = "no-path"
    BOUNDS = "bounds"
    PROTECTION = "protection"
    DELAY = "delay"
    POLICY = "policy"
    HOST_ROUTES = "host-routes"
    HOPS = "hops"
    ROUTING = "routing"
    QUEUES = "queues"
    CLASS = "class"
    CUT_SHORT = "cut-short"
    QUOTA = "quota"
    CONTENTION = "contention"
    UNDECIDED = "undecided"
    """Of an `UNAVAILABLE` request that may be admitted all the same. A repeat will tell."""

    __str__ = str.__str__  # as in Python 3.11's StrEnum


class Refusal(Struct, frozen=True):
    reason: str
    max_rate_bps: int | None = None
    """The most that would fit now, where bandwidth is what is in the way."""
    cause: RefusalCause = RefusalCause.BANDWIDTH
    min_delay_ms: float | None = None
    """The least bound that could be guaranteed now, where the deadline is what is in the way."""


class Candidate(Struct, frozen=True):
    """A path as a measuring policy sees it. Without fresh readings it has no estimates."""

    path: Path
    available_bps: int | None = None
    delay_ms: float | None = None
    loss: float | None = None
    pruned: str | None = None


class Options(Struct, frozen=True):
    """What a policy is made with. Each takes what applies to it."""

    routing: Algorithm
    update_threshold: float | None = None
    """If given, classes other than EF are routed from tables that are rebuilt at this change."""
    queues: QueuePlan = QueuePlan("priority", guaranteed=True)


class Policy(ABC):
    """The brokers use only these methods. A policy that books nothing needs only `decide`."""

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    def decide(self, graph: Graph, spec: FlowSpec, cached: Path | None) -> Path | Refusal:
        """Picks a path. `cached` is one that it may take without a search."""

    def mend(self, graph: Graph, spec: FlowSpec) -> Path | Refusal | None:
        """The rest of a broken path, from a switch on it. None leaves it all to `decide`."""
        return self.decide(graph, spec, None) if self.options.queues.guaranteed else None

    @classmethod
    def books_class(cls, traffic_class: str) -> bool:
        """Whether an admitted rate is entered in the ledger, and so guaranteed."""
        return False

    def booked_bps(self, traffic_class: str, rate_bps: int) -> int:
        return metered_bps(rate_bps) if self.books_class(traffic_class) else 0

    @classmethod
    def queue_plan(cls, profile: str) -> QueuePlan:
        return QueuePlan(profile, any(map(cls.books_class, CLASSES)), cls.books_class("be"))

    def refuse_guarantee(self) -> Refusal | None:
        """Its answer to any request for a proven delay, unless it offers that."""
        return Refusal(
            "this policy cannot guarantee a delay: use policy reserve or mcqos, or ask without a "
            "burst for a bound that is not proven",
            cause=RefusalCause.POLICY,
        )

    def check(self, topology: Topology) -> None:  # noqa: B027
        """Raises InputError for a network that it cannot serve."""

    def sees_all_areas(self, area: int) -> bool:
        """Whether this area's broker knows every link, and finds paths across areas itself."""
        return area == BACKBONE

    def new_agents(self, switches: Iterable[str]) -> dict[str, McqosAgent] | None:
        """If it has agents, they find the paths, and `decide` serves only where they cannot."""
        return None

    def measured(self, arcs: Collection[Arc]) -> Collection[Arc]:
        """Those of these links whose `load` it reads."""
        return ()

    def prepare(self, graph: Graph, pairs: Iterable[tuple[str, str]]) -> list[Path]:
        """Called once with the whole network. Returns the paths to install beforehand."""
        return []

    def candidates(self, graph: Graph, spec: FlowSpec) -> tuple[Candidate, ...]:
        """What a dry run shows of its reasoning."""
        return ()

    def admitted(  # noqa: B027
        self, links: Iterable[LinkState], traffic_class: str, rate_bps: int, now: float, own: bool
    ) -> None:
        """A call is about to take these links. `own` says that this broker chose them."""


def no_path(src: str, dst: str, because: str | None = None) -> Refusal:
    reason = f"no working links lead from {src} to {dst}"
    return Refusal(f"{reason}: {because}" if because else reason, 0, RefusalCause.NO_PATH)
