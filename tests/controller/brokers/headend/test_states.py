import pytest

from controller.brokers.headend.states import ENDING, GONE, PENDING, TRANSITIONS
from controller.brokers.records import State
from tests.support.cluster import Cluster, M
from topologies.reader import load_topology


def reachable(state):
    seen = [state]
    for known in seen:
        seen += [after for after in TRANSITIONS[known] if after not in seen]
    return set(seen)


def test_every_state_can_be_reached_and_can_end():
    assert reachable(PENDING) == {PENDING, *State, GONE}
    assert all(GONE in reachable(state) for state in TRANSITIONS)
    assert reachable(ENDING) == {ENDING, GONE}


def test_a_step_that_is_not_in_the_table_is_refused():
    cluster = Cluster(load_topology("linear:2"))
    headend = cluster.brokers[0].headend
    tunnel = headend.tunnels.get(cluster.reserve("h1", "h2", M).request.id)
    with pytest.raises(KeyError):
        headend.states.remove(tunnel)
    assert tunnel.state is State.ACTIVE
