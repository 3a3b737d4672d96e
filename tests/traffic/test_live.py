import pytest
from msgspec.structs import replace

from controller.brokers.records import Outcome
from tests.support.stalls import log_of
from topologies.queues import QueueStats
from topologies.reader import load_topology
from traffic.live import Played, Reading, flags, link_use
from traffic.packets.stream import Measured
from traffic.workloads.call import Call


def played(slipped_s=0.0, undisturbed=None, **more):
    measured = Measured(10, 10, 0.0, 1000, 1.0, 1.0, 0.0, slipped_s, duration_s=10)
    if undisturbed is not None:
        measured = replace(measured, undisturbed=[replace(measured, sent=undisturbed)])
    return [Played(Call(0, "h1", "h2", 1000, 10), streams=[measured], **more)]


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        ((played(0.05), 0.001, 0, 0), []),
        ((played(0.5), 0, 0, 0), ["the senders fell behind, and lost 5.0% of their time"]),
        ((played(late_s=2), 0, 0, 0), ["the callers fell behind, by 2.0 s on average"]),
        ((played(undisturbed=9), 0, 0, 0), []),
        (
            (played(undisturbed=6), 0, 0, 0),
            ["the machine stalled, and disturbed 40% of the packets"],
        ),
        ((played(), 0.02, 0, 0), ["the emulator fell behind, by 20 ms a hop"]),
        ((played(), 0, 7, 0), ["the emulator fell behind, and missed 7 packets"]),
        (
            (played(outcome=Outcome.UNAVAILABLE), 0, 0, 0),
            ["1 requests found a broker or switch away"],
        ),
        ((played(), 0, 0, 0.14), ["the host of this machine took 14% of the processor"]),
    ],
)
def test_a_run_is_flagged_when_the_machine_got_in_the_way(run, expected):
    assert flags(*run) == expected


@pytest.mark.parametrize(("stall", "utilisation"), [((2.2, 2.7), 1.0), ((0, 5), 0.9)])
def test_utilisation_leaves_out_a_stall_unless_too_little_remains(stall, utilisation):
    topology = load_topology("linear:2")
    (link,) = topology.links
    readings = [
        Reading(second, dict.fromkeys(link.arcs, QueueStats(sent, second, 0, 0, 0)))
        for second, busy_s in enumerate([0, 1, 2, 2.5, 3.5, 4.5])
        for sent in [busy_s * link.capacity_bps / 8]
    ]
    with log_of(stall) as log:
        use = link_use(topology, readings, log)[link.ends]
    assert (use.utilisation, use.packets) == (pytest.approx(utilisation), 5)
