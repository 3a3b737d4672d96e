"""The owners are surveyed just when the link state database may show too little room."""

from controller.brokers.records import Outcome, State, Status
from tests.support.cluster import Cluster, M
from tests.support.networks import network_from
from tests.support.reservations import path_and_state


def surveys_of(cluster):
    owner, asked = cluster.brokers[0].owner, []
    survey = owner.available
    owner.available = lambda question: asked.append(question) or survey(question)
    return asked


def after_a_cut(links, rate_bps):
    cluster = Cluster(network_from(links))
    flow, asked = cluster.reserve("A", "C", rate_bps), surveys_of(cluster)
    assert flow.path == ("A", "B", "C")
    cluster.set_link("B", "C", Status.DOWN)
    found = path_and_state(cluster, flow)
    cluster.release(flow)
    assert not cluster.leftovers()
    return found, bool(asked)


TWO_WAYS = "AB 10 1, BC 10 1, BD 10 1, DC 10 1, AE 10 1, EF 10 1, FG 10 1, GC 10 1"


def test_a_flow_that_fits_beside_itself_moves_without_a_survey():
    assert after_a_cut(TWO_WAYS, 5 * M) == (("ABDC", State.ACTIVE), False)


def test_a_flow_that_does_not_still_takes_the_shortest_way():
    assert after_a_cut(TWO_WAYS, 6 * M) == (("ABDC", State.ACTIVE), True)


def test_no_flow_is_given_up_without_a_survey():
    assert after_a_cut("AB 10 1, BC 10 1", M) == (("", State.DOWN), True)


def test_a_call_with_an_end_is_surveyed_only_while_something_is_booked_ahead():
    cluster = Cluster(network_from("AB 10 1"))
    ahead = cluster.reserve("A", "B", 10 * M, start_in_s=60)
    assert cluster.reserve("A", "B", M, duration_s=61).outcome is Outcome.REJECTED
    assert cluster.reserve("A", "B", M, duration_s=60).outcome is Outcome.ADMITTED
    cluster.release(ahead)
    asked = surveys_of(cluster)
    assert cluster.reserve("A", "B", M, duration_s=61).outcome is Outcome.ADMITTED
    assert not asked
