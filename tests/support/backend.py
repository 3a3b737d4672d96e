"""What the API's routes are given in tests: the parent of an in-memory cluster, and tenants."""

from controller.api.access import Access, Tenant
from controller.api.events import EventFeed
from controller.api.schema import Health
from controller.metrics.collector import Metrics
from tests.support.cluster import Cluster, M
from topologies.reader import load_topology

URL = "/v1/reservations"


class Backend:
    def __init__(self, topology="hbb-example", **settings):
        self.topology = load_topology(str(topology))
        self.cluster = Cluster(self.topology, **settings)
        self.metrics = Metrics(self.cluster.brokers[0], list)
        self.events = EventFeed()
        self.queue_names = {}
        self.links = self.cluster.brokers[0].lsdb.links

    def call(self, *actions):
        seen, relayed = len(self.cluster.announced), len(self.cluster.relayed)
        pending = self.cluster.call(
            0, lambda broker: [action(broker.frontend) for action in actions]
        )
        result = [self.cluster.result(future) for future in pending]
        for area, event in self.cluster.announced[seen:]:
            if area == 0:
                self.metrics.observe(event)
                self.events.tell(event)
        for area, news in self.cluster.relayed[relayed:]:
            if area == 0:
                self.events.tell(news)
        return result

    def health(self):
        return Health(0, True, [], [], [], [], policy=self.cluster.settings.policy)


def asking(**fields):
    return {"src": "A", "dst": "L", "rate_bps": 2 * M, **fields}


TOKENS = {name: f"{name}-0123456789abcdef" for name in ("operator", "acme", "acme-2", "urgent")}
ACCESS = Access(
    TOKENS["operator"],
    (
        Tenant("acme", TOKENS["acme"], 3 * M),
        Tenant("acme-2", TOKENS["acme-2"]),
        Tenant("urgent", TOKENS["urgent"], best_priority=3),
    ),
)
