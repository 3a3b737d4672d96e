"""Measures the links of a broker's area, and advertises the results to other brokers."""

from collections import Counter
from collections.abc import Iterable

from controller.admission.policy import Policy
from controller.brokers.effects import Node
from controller.brokers.links.faults import FaultDetector
from controller.brokers.links.quality import QualityEstimator
from controller.brokers.links.switch_faults import SwitchFaults
from controller.brokers.links.telemetry import Readings, Smoother
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Loads, Qualities
from controller.brokers.records import Quality
from controller.pipeline.queues import BEST_EFFORT
from controller.routing.congestion import Advertiser, ClassRouting, indexes_of
from controller.routing.load import STALE_S, QueueLoad
from topologies.model import BACKBONE, Arc

_FIRST_READING_S = 5.0


class Monitor:
    def __init__(
        self, node: Node, lsdb: Lsdb, policy: Policy, class_routing: ClassRouting | None
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._started_s = node.now
        self.smoothers = {arc: Smoother() for arc, area in lsdb.owner.items() if area == node.area}
        self.queue_drift: Counter[str] = Counter()
        self._drift_told: dict[Arc, int] = {}
        self._for_parent = policy.measured(self.smoothers) if node.area != BACKBONE else ()
        self._queues = policy.options.queues
        owned = {arc: lsdb.links[arc] for arc in self.smoothers}
        self.detector = FaultDetector(node.topology, owned, self._queues)
        self.switch_faults = SwitchFaults(node.topology, node.area, lsdb.is_present)
        self._estimators = {
            arc: QualityEstimator(link)
            for link in node.topology.links
            if link.area == node.area
            for arc in link.arcs
        }
        self._advertisers = {
            arc: Advertiser(class_routing) for arc in self._estimators if class_routing
        }

    def read(self, readings: Readings) -> None:
        now, measured, news = self._node.now, [], []
        for arc, counters in readings.ports:
            smoother = self.smoothers.get(arc)
            if smoother and (queues := smoother.take(readings.at_s, counters)) is not None:
                link = self._lsdb.links[arc]
                link.load.at_s, link.load.queues = now, queues
                if arc in self._for_parent:
                    measured.append((arc, queues, link.load.penalty(now, own_only=True)))
                advertiser = self._advertisers.get(arc)
                if advertiser and advertiser.sample(indexes_of(link, BEST_EFFORT)):
                    news.append(arc)
        if measured:
            self._node.send(BACKBONE, 0, Loads(tuple(measured)))
        self._advertise(news)
        self.detector.read(readings, now)
        self._count_drift(readings)

    def _count_drift(self, readings: Readings) -> None:
        totals = dict(readings.drift)
        for arc in self.smoothers.keys() & (arc for arc, _ in readings.ports):
            told, total = self._drift_told.get(arc), totals.get(arc, 0)
            self._drift_told[arc] = total
            # A total that falls is that of a new agent.
            if (rise := total - told if told and total >= told else total) > 0:
                self.queue_drift[arc[0]] += rise
                if told is not None:  # or else it may be from long before this broker started
                    self.detector.rebuilt(arc, rise, self._node.now)

    def probed(self, arc: Arc, delay_ms: float, control_ms: float = 0.0) -> None:
        if arc in self._estimators and self._estimators[arc].probed(delay_ms, control_ms):
            self._publish([arc])

    def counted(self, arc: Arc, sent: int, received: int) -> None:
        if self._estimators[arc].counted(self._node.now, sent, received):
            self._publish([arc])

    def queues(self, arc: Arc) -> dict[int, QueueLoad] | None:
        load = self._lsdb.links[arc].load
        return load.queues if load.is_fresh(self._node.now) else None

    def tick(self) -> None:
        now, links = self._node.now, self._lsdb.links
        unseen = [
            arc
            for arc, advertiser in self._advertisers.items()
            if now > (links[arc].load.at_s or self._started_s + _FIRST_READING_S) + STALE_S
            and advertiser.lose_sight()
        ]
        self._advertise(unseen)
        in_queues, in_switches = self.detector.update(now), self.switch_faults.update(now)
        if (in_queues and self._queues.guaranteed) or in_switches:
            self._publish([])

    def report(self, arcs: Iterable[Arc] | None = None) -> Qualities:
        version, items = self._node.new_id(), []
        for arc in self._estimators if arcs is None else arcs:
            estimator, advertiser = self._estimators[arc], self._advertisers.get(arc)
            indexes = advertiser.advertised if advertiser else None
            items.append(Quality(arc, estimator.delay_ms, estimator.loss, indexes, version))
        faults = self.switch_faults.faults + (
            self.detector.faults if self._queues.guaranteed else ()
        )
        return Qualities(tuple(items), faults, version, self.switch_faults.foreign_rules)

    def _advertise(self, arcs: list[Arc]) -> None:
        if arcs:
            self._node.counts["index_advertisements"] += len(arcs)
            self._publish(arcs)

    def _publish(self, arcs: list[Arc]) -> None:
        report = self.report(arcs)
        self._lsdb.learn_quality(report.items)
        self._lsdb.learn_faults(
            self._node.area, report.faults, report.version, report.foreign_rules
        )
        self._node.broadcast(report)
