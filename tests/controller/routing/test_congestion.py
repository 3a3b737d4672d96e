import pytest

from controller.routing.congestion import UNKNOWN, Advertiser, ClassRouting, Indexes, indexes_of
from controller.routing.load import QueueLoad
from tests.support.graphs import M, link


def advertised(values, **settings):
    advertiser = Advertiser(ClassRouting(**settings))
    return [advertiser.advertised.delay for v in values if advertiser.sample(Indexes(v, 0))]


@pytest.mark.parametrize(
    ("values", "t2", "expected"),
    [
        ([20, 25, 27], 0.15, [20, 27]),  # below the transition point it takes 30%
        ([60, 68, 70], 0.15, [60, 70]),  # and above it 15%
        ([60, 68, 70], 0.30, [60]),  # unless there is one threshold
        ([0, 1, 2, 1, 0], 0.15, [0, 2, 0]),  # noise beside zero is no news, but being idle is
    ],
)
def test_the_trigger(values, t2, expected):
    assert advertised(values, window=1, t2=t2) == expected


def test_a_moving_average_is_advertised():
    assert advertised([0, 0, 0, 100, 100, 100, 100], window=4) == [0, 25, 50, 75, 100]


def test_a_link_out_of_sight_is_advertised_once_as_the_worst():
    advertiser = Advertiser(ClassRouting())
    assert [advertiser.lose_sight(), advertiser.lose_sight()] == [True, False]
    assert advertiser.advertised == UNKNOWN


def test_indexes_count_the_rate_that_other_queues_leave():
    busy = link("a", "b", 0)
    busy.load.queues = {0: QueueLoad(4 * M, 25_000, 0.05), 1: QueueLoad(6 * M)}
    assert indexes_of(busy, 0) == pytest.approx((25, 50))
