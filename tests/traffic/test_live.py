import pytest

from controller.brokers.records import Outcome
from traffic.live import Played, flags
from traffic.packets.stream import Measured
from traffic.workloads.call import Call


def played(slipped_s=0.0, **more):
    measured = Measured(10, 10, 0.0, 1000, 1.0, 1.0, 0.0, slipped_s, duration_s=10)
    return [Played(Call(0, "h1", "h2", 1000, 10), streams=[measured], **more)]


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        ((played(0.05), 0.001, 0), []),
        ((played(0.5), 0, 0), ["the senders fell behind, and lost 5.0% of their time"]),
        ((played(late_s=2), 0, 0), ["the callers fell behind, by 2.0 s on average"]),
        ((played(), 0.02, 0), ["the emulator fell behind, by 20 ms a hop"]),
        ((played(), 0, 7), ["the emulator fell behind, and missed 7 packets"]),
        ((played(outcome=Outcome.UNAVAILABLE), 0, 0), ["1 requests found a broker or switch away"]),
    ],
)
def test_a_run_is_flagged_when_the_machine_got_in_the_way(run, expected):
    assert flags(*run) == expected
