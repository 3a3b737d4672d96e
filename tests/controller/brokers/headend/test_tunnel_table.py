from controller.brokers.headend.tunnel import UNTROUBLED
from controller.brokers.records import Status
from tests.support.cluster import Cluster, M
from tests.support.networks import network_from


def test_only_a_flow_in_trouble_is_indexed_and_only_until_that_is_over():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1"))
    tunnels = cluster.brokers[0].headend.tunnels
    cut, spared = (tunnels.get(cluster.reserve("A", end, M).request.id) for end in "BC")

    def indexed():
        return {*tunnels.unconfirmed, *tunnels.repairing, *tunnels.suspended, *tunnels.returning}

    assert not indexed()
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    assert indexed() == {cut}
    assert spared.recovery is UNTROUBLED
    cluster.set_link("A", "B", Status.UP)
    cluster.pass_time(70)
    assert cut.route.path == ("A", "B")
    assert not indexed()
    assert cut.recovery is UNTROUBLED
