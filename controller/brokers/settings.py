"""The choices that all brokers of one network share."""

from msgspec import Struct

from controller.admission import find_policy
from controller.admission.policy import Options, Policy
from controller.pipeline.queues import QueuePlan
from controller.routing import find_algorithm


class Settings(Struct, frozen=True):
    policy: str = "reserve"
    routing: str = "widest-shortest"
    queues: str = "priority"
    cache: bool | None = None
    """By default on for widest-shortest alone: a cached path would overrule the others' choice."""
    update_threshold: float | None = None
    strict_areas: bool = False
    """A child with no room in its area refuses, and does not ask the parent for a way round."""

    @property
    def caching(self) -> bool:
        if self.cache is None:
            return (self.policy, self.routing) == ("reserve", "widest-shortest")
        return self.cache

    def new_policy(self) -> Policy:
        options = Options(find_algorithm(self.routing), self.update_threshold)
        return find_policy(self.policy)(options)

    def queue_plan(self) -> QueuePlan:
        return QueuePlan(self.queues, find_policy(self.policy).books)

    def check(self) -> None:
        """Raises InputError for a name that nothing goes by."""
        self.new_policy()
        self.queue_plan()
