"""Prometheus metrics. A scrape reads the broker's numbers in place and never waits for it."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.brokers.broker import Broker
from controller.brokers.node import Announce
from controller.brokers.records import Outcome, Status

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_COUNTS = {
    "cache_hits": "Paths taken from the path cache.",
    "path_searches": "Times that the policy searched for a path.",
    "retries": "Paths given up because an owner refused the hold.",
    "reroutes": "Reservations moved to another path.",
    "preemptions": "Reservations asked to give way to a more important one.",
    "index_advertisements": "Congestion indexes advertised for class routing.",
    "class_route_changes": "Times that a class changed its path between two switches.",
    "messages": "Messages sent to other brokers.",
}


class Metrics(Collector):
    def __init__(self, broker: Broker, switches_away: Callable[[], list[str]]) -> None:
        self._broker = broker
        self._switches_away = switches_away
        self.registry = CollectorRegistry()
        self.registry.register(self)
        self._decisions = Counter(
            "qoslab_decisions",
            "Requests from this area's hosts, by outcome, class and deciding area.",
            ["outcome", "class", "decided_by"],
            registry=self.registry,
        )
        self._setup = Histogram(
            "qoslab_setup_seconds",
            "From a request's arrival until the switches confirmed it.",
            buckets=_BUCKETS_S,
            registry=self.registry,
        )

    def observe(self, event: Announce) -> None:
        decision = event.decision
        if event.event:
            return
        labels = decision.outcome.value, decision.request.traffic_class, decision.decided_by
        self._decisions.labels(*labels).inc()
        if decision.outcome is Outcome.ADMITTED:
            self._setup.observe(event.took_s)

    def collect(self) -> Iterator[Metric]:
        broker, node = self._broker, self._broker.node
        yield from self._links()
        yield GaugeMetricFamily(
            "qoslab_reservations", "Reservations of this area's hosts.", len(broker.home.entries)
        )
        yield GaugeMetricFamily(
            "qoslab_lsps", "LSPs that this broker set up.", len(broker.booker.lsps)
        )
        for name, meaning in _COUNTS.items():
            yield CounterMetricFamily(f"qoslab_{name}", meaning, node.counts[name])

        away = self._switches_away()
        switches = GaugeMetricFamily(
            "qoslab_switch_connected", "1 if the switch is connected.", labels=["switch"]
        )
        for switch in node.topology.switches_in(node.area):
            switches.add_metric([switch], switch not in away)
        yield switches
        peers = GaugeMetricFamily(
            "qoslab_peer_connected", "1 if that area's broker is connected.", labels=["peer"]
        )
        for area in node.topology.areas:
            if area != node.area:
                peers.add_metric([str(area)], area in node.peers)
        yield peers

    def _links(self) -> Iterator[Metric]:
        """Each direction of a link is reported once, by its owner."""
        lsdb, ledger = self._broker.lsdb, self._broker.owner.ledger
        arcs = list(ledger.booked_bps)
        gauges = [
            (
                "capacity_bits_per_second",
                "Capacity.",
                {a: lsdb.links[a].capacity_bps for a in arcs},
            ),
            ("reservable_bits_per_second", "The most that can be booked.", ledger.reservable_bps),
            ("booked_bits_per_second", "Held or committed in the ledger.", ledger.booked_bps),
            ("up", "1 if confirmed working.", {a: int(lsdb.status[a] is Status.UP) for a in arcs}),
        ]
        for name, meaning, values in gauges:
            family = GaugeMetricFamily(
                f"qoslab_link_{name}", meaning, labels=["src", "dst", "area"]
            )
            for arc in arcs:
                family.add_metric([*arc, str(self._broker.node.area)], values[arc])
            yield family
