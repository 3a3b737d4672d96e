"""Seeded faults for a `Cluster`."""

from dataclasses import dataclass
from random import Random

from tests.support.cluster import Cluster, Confirmation


def seeds_from(config, default):
    """Those that pytest's options ask for. `default` is how many."""
    first = config.getoption("first_schedule")
    return range(first, first + (config.getoption("schedules") or default))


@dataclass
class Schedule:
    """Picks what happens next. Each field after `random` is that fault's chance at a step."""

    cluster: Cluster
    random: Random
    delay: float = 0.0
    drop: float = 0.0
    repeat: float = 0.0
    refuse: float = 0.0
    crash: float = 0.0
    tear: float = 0.0
    """A crash in the middle of writing."""
    bounce: float = 0.0
    """A crash and a restart, between one message and the next."""
    partition: float = 0.0

    def step(self):
        cluster, random = self.cluster, self.random
        away = [area for area in cluster.topology.areas if area not in cluster.brokers]
        if away and (not cluster.brokers or random.random() < 0.05):
            cluster.start(random.choice(away))
        elif random.random() < self.crash:
            cluster.crash(random.choice(list(cluster.brokers)))
        elif self.bounce and random.random() < self.bounce:
            cluster.crash(area := random.choice(list(cluster.brokers)))
            cluster.start(area)
        elif self.partition and self._partition():
            pass
        elif random.random() < self.delay:
            cluster.elapse(random.choice([0.1, 1, 3, 6, 11, 31]))
        elif cluster.pending:
            item = random.choice(cluster.pending)
            if random.random() < self.drop:
                cluster.drop(item)
            elif self.tear and random.random() < self.tear:
                cluster.crash_during(item, random)
            elif random.random() < self.repeat:
                cluster.repeat(item)
            elif isinstance(item, Confirmation) and random.random() < self.refuse:
                cluster.refuse(item)
            else:
                cluster.deliver(item)

    def _partition(self):
        cluster, random, draw = self.cluster, self.random, self.random.random()
        if draw < self.partition and len(cluster.topology.areas) > 1:
            cluster.partitions.append(tuple(random.sample(cluster.topology.areas, 2)))
        elif draw > 0.97 and cluster.partitions:
            cluster.heal(random.choice(cluster.partitions))
        elif draw > 0.9 and cluster.partitions:
            cluster.notice(*random.sample(random.choice(cluster.partitions), 2))
        else:
            return False
        return True


FAULTS = {
    "reordered": {},
    "late": {"delay": 0.03},
    "lossy": {"delay": 0.02, "drop": 0.04, "repeat": 0.15, "refuse": 0.06},
    "crashing": {"delay": 0.01, "crash": 0.015},
    "everything": {"delay": 0.02, "drop": 0.03, "repeat": 0.1, "refuse": 0.05, "crash": 0.01},
    "parted": {"delay": 0.02, "partition": 0.015},
}
FAULTS["worst"] = FAULTS["everything"] | {
    "crash": 0.003,
    "tear": 0.005,
    "bounce": 0.015,
    "partition": 0.008,
}
