"""The lab part of `experiment delay`."""

from tests.support.stalls import attempts, timing
from topologies.reader import load_topology
from traffic.studies.delay.lab import in_lab


def test_it_measures_colliding_bursts_beside_a_flood():
    for attempt in attempts():
        with attempt:
            found = in_lab(load_topology("linear:2").scaled(0.4), "mixed", 3, seed=1).measures
            assert found["flows"] >= 10
            with timing():
                assert found["within"] >= 0.99 and found["loss"] == 0
                assert found["worst"] > 0.3 and found["flood_loss"] > 0.3
