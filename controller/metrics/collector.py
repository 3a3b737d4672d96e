"""Reads a broker's numbers in place. A scrape takes no lock, so a decision never waits for it."""

from collections import Counter as Tally
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.brokers.broker import Broker
from controller.brokers.effects import Announce
from controller.brokers.headend.diagnosis import Cause
from controller.brokers.records import Outcome, State, Status, Symptom
from controller.metrics.catalogue import COUNTS, METRICS, PREFIX
from controller.pipeline.classes import CLASSES, DELAY_QUEUES
from controller.routing.congestion import indexes_of
from controller.routing.load import IDLE
from topologies.model import Arc

_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_TROUBLES = State.DEGRADED, State.DOWN

Sample = tuple[str, Sequence[str], float]


class Metrics(Collector):
    def __init__(
        self, broker: Broker, switches_away: Callable[[], list[str]], drift: Mapping[str, int] = {}
    ) -> None:
        self._drift = drift
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._broker = broker
        self._switches_away = switches_away
        self._plan = broker.policy.options.queues
        self._queue_of = {name: self._plan.queue_of(name) for name in CLASSES}
        self._queue_of |= {queue.name: queue.number for queue in DELAY_QUEUES.values()}
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._decisions, self._violations = (
            Counter(
                PREFIX + name, METRICS[name].meaning, METRICS[name].labels, registry=self.registry
            )
            for name in ("decisions_total", "violations_total")
        )
        self._decision_s, self._setup_s = (
            Histogram(
                PREFIX + name, METRICS[name].meaning, buckets=_BUCKETS_S, registry=self.registry
            )
            for name in ("decision_seconds", "setup_seconds")
        )
        self._decided = cache(self._decisions.labels)
        for state in _TROUBLES:
            self._violations.labels(state.value)

    def observe(self, news: Announce) -> None:
        decision = news.decision
        if news.event in ("degraded", "down"):
            self._violations.labels(news.event).inc()
        if news.event is None:
            outcome, name = decision.outcome, decision.request.traffic_class
            reason = decision.cause or ("none" if outcome is Outcome.ADMITTED else outcome.value)
            self._decided(outcome.value, reason, name, decision.decided_by).inc()
            self._decision_s.observe(news.decided_s)
            if outcome is Outcome.ADMITTED:
                self._setup_s.observe(news.took_s)

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, labels, value in self._samples():
            if name not in families:
                spec = METRICS[name]
                kind = CounterMetricFamily if spec.kind == "counter" else GaugeMetricFamily
                families[name] = kind(PREFIX + name, spec.meaning, labels=spec.labels)
            families[name].add_metric(labels, value)
        yield from families.values()

    def _samples(self) -> Iterator[Sample]:
        broker, node = self._broker, self._broker.node
        for arc in broker.monitor.smoothers:
            yield from self._link(arc)
        yield "reservations", (), len(broker.headend.tunnels)
        troubled = Tally(tunnel.state for tunnel in set(broker.headend.states.troubled))
        for state in _TROUBLES:
            yield "troubled_reservations", [state.value], troubled[state]
        for cause in Cause:
            yield "violation_causes_total", [cause.value], broker.headend.states.violations[cause]
        yield "lsps", (), len(broker.two_phase.lsps)
        yield "probe_interval_seconds", (), broker.headend.prober.cycle_s
        for name in COUNTS:
            yield name, (), node.counts[name.removesuffix("_total")]
        away, detector = self._switches_away(), broker.monitor.detector
        behind, policed = detector.switches_behind, broker.headend.tunnels.counters.policed
        for switch in node.topology.switches_in(node.area):
            yield "switch_connected", [switch], switch not in away
            yield "emulator_behind", [switch], switch in behind
            yield "emulator_missed_packets_total", [switch], detector.missed[switch]
            drift = self._drift.get(switch, 0) + broker.monitor.queue_drift[switch]
            yield "switch_drift_entries_total", [switch], drift
            if node.topology.home_of[switch] == node.area:
                yield "policed_packets_total", [switch], policed[switch]
        for area in node.topology.areas:
            if area != node.area:
                yield "peer_connected", [str(area)], area in node.peers

    def _link(self, arc: Arc) -> Iterator[Sample]:
        """Each direction of a link is reported once, by its owner."""
        broker = self._broker
        link, labels = broker.lsdb.links[arc], [" -> ".join(arc), *arc, str(broker.node.area)]
        fresh = link.load.is_fresh(broker.node.now)
        yield "link_capacity_bytes_per_second", labels, link.capacity_bps / 8
        yield "link_reservable_bytes_per_second", labels, link.reservable_bps / 8
        yield "link_up", labels, broker.lsdb.status[arc] is Status.UP
        yield "link_delay_seconds", labels, link.delay_ms / 1000
        yield "link_loss_ratio", labels, link.loss
        if link.src in broker.node.topology.dpids:  # qoslab sets up no queues on a host
            yield "link_readings_fresh", labels, fresh
            if self._plan.guaranteed:
                yield from self._guaranteed_queues(arc, labels)
        booked: Tally[int] = Tally()
        for name, number in self._queue_of.items():
            booked[number] += broker.owner.bookings.ledger.class_bps(arc, name)
        counters = broker.monitor.smoothers[arc].counters
        for number, name in self._plan.names.items():
            queue = [*labels, name]
            if number in booked:
                yield "link_booked_bytes_per_second", queue, booked[number] / 8
            if fresh:  # or else they are left out, and never shown as idle
                stats, indexes = counters.get(number), indexes_of(link, number)
                yield "link_sent_bytes_total", queue, stats.sent_bytes if stats else 0
                yield "link_dropped_packets_total", queue, stats.drops if stats else 0
                yield "link_backlog_bytes", queue, link.load.queues.get(number, IDLE).backlog_bytes
                yield "link_delay_index_ratio", queue, indexes.delay / 100
                yield "link_loss_index_ratio", queue, indexes.loss / 100

    def _guaranteed_queues(self, arc: Arc, labels: list[str]) -> Iterator[Sample]:
        lsdb, bursts = self._broker.lsdb, self._broker.owner.bookings.bursts
        waits_ms = {
            f.queue: f.figure for f in lsdb.faults.get(arc, ()) if f.symptom is Symptom.WAIT
        }
        for level, budget_ms in enumerate(lsdb.links[arc].budgets_ms, 1):
            queue = [*labels, DELAY_QUEUES[level].name]
            yield "link_budget_seconds", queue, budget_ms / 1000
            yield "link_wait_seconds", queue, waits_ms.get(DELAY_QUEUES[level].number, 0) / 1000
            yield "link_booked_burst_bytes", queue, bursts.booked[arc, level] / 8
            yield "link_burst_limit_bytes", queue, bursts.limits[arc, level] / 8
