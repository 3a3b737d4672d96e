"""The choices that all brokers of one network share."""

from msgspec import Struct

from controller.admission import find_policy
from controller.admission.path_queue import check_edge_routers
from controller.admission.policy import Options, Policy
from controller.pipeline.queues import QueuePlan
from controller.routing import find_algorithm
from controller.routing.area_summaries import AreaSummaries, summaries_for
from controller.routing.congestion import ClassRouting
from topologies.model import BACKBONE, Topology
from topologies.queues import Port, check_rates


class Settings(Struct, frozen=True):
    policy: str = "reserve"
    routing: str = "widest-shortest"
    queues: str | None = None
    """By default the topology's."""
    cache: bool | None = None
    """By default on for widest-shortest alone: a cached path would overrule the others' choice."""
    update_threshold: float | None = None
    strict_areas: bool = False
    """A child with no path in its area refuses, and does not ask the parent for another."""
    revert: bool = True
    """Whether flows return to a better path when the network has healed."""
    hop_limit: int = 3
    """How many hops MCQoS's discovery goes."""
    class_routing: ClassRouting | None = None
    quotas: tuple[tuple[str, int], ...] = ()
    """By tenant, the most that its reservations may add up to at any instant."""
    loose_meters: bool = False
    """Whether the switches' meters pass more than their burst, which voids a delay proof."""

    @property
    def caching(self) -> bool:
        return self._takes_fewest_hops if self.cache is None else self.cache

    @property
    def _takes_fewest_hops(self) -> bool:
        return (self.policy, self.routing) == ("reserve", "widest-shortest")

    def new_summaries(self, topology: Topology, area: int) -> AreaSummaries | None:
        """For the parent, unless its routing needs the whole network."""
        if area == BACKBONE and self._takes_fewest_hops and self.update_threshold is None:
            return summaries_for(topology)
        return None

    def new_policy(self, topology: Topology) -> Policy:
        routing, queues = find_algorithm(self.routing), self.queue_plan(topology)
        return find_policy(self.policy)(Options(routing, self.update_threshold, queues))

    def queue_plan(self, topology: Topology) -> QueuePlan:
        return find_policy(self.policy).queue_plan(self.queues or topology.queues)

    def queued_ports(self, topology: Topology) -> tuple[Port, ...]:
        check_rates(topology)
        plan = self.queue_plan(topology)
        return tuple(
            Port(*arc, plan.port(link.capacity_bps, topology.reservable_bps(link), link.buffer_ms))
            for arc, link in topology.limited_arcs.items()
            if arc[0] in topology.dpids
        )

    def check(self, topology: Topology) -> None:
        """Raises InputError for an unknown name, or a network that is too large."""
        self.new_policy(topology).check(topology)
        if self.class_routing:
            check_edge_routers(topology)
