"""The shortcut must give the very answers, and the very summary, that the brokers give."""

from itertools import product
from random import Random

import pytest

from controller.api.schema import Answer
from controller.brokers.settings import Settings
from controller.routing import ALGORITHMS
from controller.routing.widest_shortest import widest_shortest
from tests.support.networks import NETWORKS
from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.simulator.mesh import Mesh
from traffic.simulator.replay import replay_workload
from traffic.simulator.shortcut import Shortcut
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call
from traffic.workloads.workload import Workload

SETTINGS = [
    *(Settings(routing=name) for name in ALGORITHMS),
    *(
        Settings(cache=cache, strict_areas=strict)
        for cache, strict in product([True, False], repeat=2)
    ),
    Settings(routing="shortest-widest", cache=True),
    Settings(update_threshold=0.3),
    Settings(queues="wrr", revert=False, hop_limit=1),
]


def calls(topology, random):
    for tick in range(150):
        src, dst = random.sample(topology.hosts, 2)
        bounds = {"max_delay_ms": random.choice([None, None, 0, 15])}
        bursty = {"burst_bytes": 3000, "max_frame_bytes": 500, "profile": "video"}
        yield Call(
            *(tick // 2, src.name, dst.name, random.choice([1, 5, 20, 30]) * 10**5),
            *(random.randint(1, 30), random.choice(["ef", "af2", "be"])),
            **random.choice([bounds, bounds, bounds, bursty, {"max_loss": 0.0}]),
            reverse_rate_bps=random.choice([None, None, None, 10**6]),
        )


@pytest.mark.parametrize("topology", NETWORKS, ids=lambda topology: topology.name)
def test_it_agrees_with_the_brokers(topology):
    verdicts = set()
    for seed, settings in enumerate(SETTINGS):
        whole, quick = (
            Simulator(topology, settings, 10, 70, protocol) for protocol in (True, False)
        )
        assert type(whole._brokers) is not type(quick._brokers)
        for call in calls(topology, Random(seed)):
            answer = Answer.of(whole.offer(call))
            assert Answer.of(quick.offer(call)) == answer, settings
            verdicts.add(answer.admitted)
        assert quick.summary() == whole.summary(), settings
    assert verdicts == {True, False}


class NewCall(Call, frozen=True):
    via: tuple[str, ...] = ()


class NewSettings(Settings, frozen=True):
    overbooking: float = 1.0


@pytest.mark.parametrize(
    ("fields", "settings", "kind"),
    [
        ({}, {}, Shortcut),
        ({"max_delay_ms": 99}, {"routing": "min-hop"}, Shortcut),
        ({"via": ("s2",)}, {}, Mesh),
        ({}, {"overbooking": 2.0}, Mesh),
        ({"priority": 0}, {}, Mesh),
        ({"protect": True}, {}, Mesh),
        ({"start_in_s": 1}, {}, Mesh),
        ({"max_delay_ms": 99, "burst_bytes": 3000}, {}, Mesh),
        ({}, {"policy": "none"}, Mesh),
        ({}, {"quotas": (("acme", 1),)}, Mesh),
    ],
)
def test_what_it_does_not_list_takes_the_whole_protocol(fields, settings, kind):
    trace = NewCall(0, "h1", "h2", 1000, 1), NewCall(1, "h1", "h2", 1000, 1, **fields)
    workload = Workload((), 9, trace=trace)
    simulator, _ = replay_workload(workload, load_topology("ring:3"), NewSettings(**settings))
    assert type(simulator._brokers) is kind


def fussy(graph, src, dst, rate_bps):
    """Raises where it finds nothing, as networkx does."""
    if path := widest_shortest(graph, src, dst, rate_bps):
        return path
    raise LookupError(src)


def compare(topology, settings):
    """Returns the reasons that were given."""

    def offer(simulator, call):
        try:
            return Answer.of(simulator.offer(call))
        except InputError as error:
            return str(error)

    whole, quick = (Simulator(topology, settings, protocol=protocol) for protocol in (True, False))
    reasons = ""
    for call in calls(topology, Random(1)):
        answer = offer(whole, call)
        assert offer(quick, call) == answer
        reasons += answer if isinstance(answer, str) else answer.reason or ""
    assert quick.summary() == whole.summary()
    return reasons


@pytest.mark.parametrize("strict", [False, True])
def test_it_agrees_on_an_algorithm_that_raises(strict):
    settings = Settings(routing=f"{__name__}:fussy", strict_areas=strict)
    assert "LookupError" in "".join(compare(topology, settings) for topology in NETWORKS)


def test_it_agrees_when_meters_run_out(monkeypatch):
    for module in ("controller.brokers.headend.tunnel_table", "traffic.simulator.shortcut"):
        monkeypatch.setattr(f"{module}.METERS", range(2))
    for topology in NETWORKS:
        assert "no free meter" in compare(topology, Settings())


def test_it_agrees_when_labels_run_out(monkeypatch):
    def few(_, area):
        return range(100 * area + 16, 100 * area + 20)

    monkeypatch.setattr("controller.pipeline.label_allocation.label_range", few)
    assert "no free label" in "".join(compare(topology, Settings()) for topology in NETWORKS)
