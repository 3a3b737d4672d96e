"""A flow's state stays true when a link fails or returns at an awkward moment."""

import pytest

from controller.brokers.effects import ALLOCATE_TIMEOUT_S
from controller.brokers.messages import Allocate
from controller.brokers.records import State, Status
from controller.pipeline.lsp import Ingress
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import network
from tests.support.reservations import ask, end_all, events_of, ingresses
from topologies.reader import load_topology


@pytest.mark.parametrize("parent", ["stopped", "frozen"])
def test_a_flow_that_cannot_be_repaired_goes_as_best_effort_and_stays_booked(parent):
    cluster = Cluster(load_topology("hbb-example"))
    flow = ask(cluster, "A", "L", 2 * M)
    rules, disks = ingresses(cluster), {area: dict(disk) for area, disk in cluster.disks.items()}

    def pass_time(seconds):
        for _ in range(round(seconds * 10)):
            cluster.elapse(0.1)
            cluster.settle(holding=lambda item: isinstance(item, Message) and item.to == 0)

    if parent == "stopped":
        cluster.crash(0)
    cluster.set_link("A", "C", Status.DOWN)
    pass_time(0.5)
    tunnel = cluster.brokers[1].headend.tunnels.get(flow.request.id)
    assert (tunnel.state, ingresses(cluster), cluster.disks) == (State.DOWN, [], disks)
    cluster.set_link("A", "C", Status.UP)
    pass_time(0.1)
    assert (tunnel.state, ingresses(cluster)) == (State.ACTIVE, rules)
    end_all(cluster)


def test_a_flow_is_not_put_on_a_link_that_went_down_while_it_was_being_booked():
    cluster = Cluster(network("AB", "BC"))
    answer = cluster.submit(cluster.request("A", "C", M))
    cluster.set_link("B", "C", Status.DOWN)
    cluster.settle(holding=lambda item: answer.done)
    assert (answer.value.state, ingresses(cluster)) == (State.DOWN, [])


def test_a_move_that_is_undone_leaves_the_state_true():
    cluster = Cluster(network("AB"))
    flow = ask(cluster, "A", "B", M)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.settle()
    cluster.set_link("A", "B", Status.UP)
    (ingress,) = cluster.settle(holding=_installs_an_ingress)
    for status in (Status.DOWN, Status.UP):  # which has the state reviewed on the new path
        cluster.set_link("A", "B", status)
    cluster.refuse(ingress)
    (shown,) = cluster.brokers[0].headend.reservations.show(flow.request.id)
    assert (shown.path, shown.state) == ((), State.DOWN)


def _installs_an_ingress(confirmation):
    return any(isinstance(rule, Ingress) for rule in confirmation.program.add)


def test_a_flow_whose_link_came_back_meanwhile_keeps_its_guarantee():
    cluster = Cluster(load_topology("hbb-example"))
    flow = ask(cluster, "A", "L", M, burst_bytes=1514, max_delay_ms=300)
    cluster.set_link(*flow.path[:2], Status.DOWN)
    cluster.set_link(*flow.path[:2], Status.UP)
    cluster.drop(next(item for item in cluster.pending if isinstance(item.envelope.body, Allocate)))
    cluster.pass_time(ALLOCATE_TIMEOUT_S + 1)
    assert events_of(cluster, flow) == ["down", "recovered"]
