import pytest

from controller.brokers.links.quality import QualityEstimator
from controller.brokers.links.telemetry import Smoother
from controller.routing.load import QueueLoad
from topologies.model import Link
from topologies.queues import QueueStats


def sent(packets, drops=0, backlog_bytes=0):
    return {0: QueueStats(1250 * packets, packets, drops, 0, backlog_bytes)}


def test_the_first_reading_is_taken_whole_and_later_ones_are_blended():
    smoother = Smoother()
    assert smoother.take(0, sent(500)) is None
    assert smoother.take(0.1, sent(530, 10, 4000)) == {0: QueueLoad(3e6, 4000, 0.25)}
    later = smoother.take(0.2, sent(530, 10))[0]
    assert (later.carried_bps, later.backlog_bytes) == pytest.approx((2.1e6, 2800))


@pytest.mark.parametrize(
    ("at_s", "counters"),
    [(0.2, sent(5)), (0.2, {}), (5, sent(9000)), (0.1, sent(600))],
    ids=["reset", "queue rebuilt", "gap", "repeated"],
)
def test_counters_that_tell_nothing_never_read_as_idle(at_s, counters):
    smoother = Smoother()
    smoother.take(0, sent(500))
    smoother.take(0.1, sent(600))
    assert smoother.take(at_s, counters) is None
    packets = counters[0].sent_packets if counters else 0
    assert smoother.take(at_s + 0.1, sent(packets + 100))[0].carried_bps == pytest.approx(10e6)


def test_one_drop_closes_a_path_to_ef_for_a_few_seconds():
    smoother = Smoother()
    for step in (0, 1):
        smoother.take(step / 10, sent(49 * step))
    rates = [smoother.take(n / 10, sent(49 * n, drops=1))[0].drop_rate for n in range(2, 99)]
    assert sum(rate >= 5e-8 for rate in rates) == 33
    assert rates[-1] == 0


def test_delay_counts_only_once_several_probes_show_it():
    wire = QualityEstimator(Link(("A", "B"), 1, delay_ms=10))
    assert not any(map(wire.probed, [1, 12, 300, 13, 50, 50, 50]))
    assert (wire.probed(50), wire.probed(52), wire.delay_ms) == (True, False, 50)
    assert (wire.probed(11), wire.delay_ms) == (True, 10)


def test_a_slow_switch_is_not_taken_for_a_slow_link():
    wire = QualityEstimator(Link(("A", "B"), 1, delay_ms=1))
    assert not any(map(wire.probed, [6.1, 7.6, 11.1, 8.5, 9], [1, 3, 2, 1, 1]))
    assert [wire.probed(50, 2) for _ in range(4)][-1]
    assert not wire.probed(50, 300)


def test_loss_is_told_from_a_skewed_reading_and_remembered_while_the_link_is_idle():
    wire = QualityEstimator(Link(("A", "B"), 1))
    assert not any(wire.counted(t, 1000 * t, 1000 * t - 200 * (t == 2)) for t in range(5))
    for t in (5, 6):
        wire.counted(t, 1000 * t, 4000 + 900 * (t - 4))
    assert wire.loss == pytest.approx(0.1)
    idle = [wire.counted(t, 6000, 5800) for t in range(7, 40)]
    assert (idle.index(True), wire.loss) == (30, 0)
