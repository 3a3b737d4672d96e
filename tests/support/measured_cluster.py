"""A `Cluster` whose brokers get queue readings that the test makes up."""

from collections import defaultdict

from controller.brokers.links.telemetry import Readings
from controller.pipeline.lsp import Steer
from tests.support.cluster import Cluster
from topologies.queues import QueueStats


class MeasuredCluster(Cluster):
    """`loads[arc]` is a queue's number, bit/s, backlog in bytes, and drops a reading."""

    def __init__(self, topology, **settings):
        super().__init__(topology, **settings)
        self.loads = {}
        self._counters = defaultdict(dict)
        self.run(0.3)

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            self.elapse(0.1)
            for queues in self._counters.values():
                queues.update({n: stats._replace(backlog_bytes=0) for n, stats in queues.items()})
            for arc, (number, rate_bps, backlog, drops) in self.loads.items():
                was = self._counters[arc].get(number, QueueStats(0, 0, 0, 0, 0))
                moved = was.sent_bytes + rate_bps // 80, was.sent_packets + 50, was.drops + drops
                self._counters[arc][number] = QueueStats(*moved, 0, backlog)
            ports = [
                (arc, dict(self._counters[arc])) for k in self.topology.links for arc in k.arcs
            ]
            for area in self.brokers:
                self.call(area, lambda b, p=ports: b.monitor.read(Readings(1, self.now, p)))
            self.settle()

    def steered(self):
        rules = [rule for rule in self.switches.rules if isinstance(rule, Steer)]
        paths = {rule: self.switches.follow(rule) for rule in rules}
        assert all(popped for _, popped in paths.values()), "a class is on a broken LSP"
        return {r.traffic_class: p[1] for r, (p, _) in paths.items() if (p[0], p[-1]) == ("S", "T")}
