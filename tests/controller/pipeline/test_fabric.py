import pytest

from controller.pipeline.fabric import Fabric
from controller.pipeline.lsp import Hop
from controller.pipeline.queues import QueuePlan
from tests.support.graphs import graph_of
from tests.support.packets import Network
from topologies.reader import load_topology

HBB = load_topology("hbb-example")
QUEUES = QueuePlan("priority", guaranteed=True)
HOPS = [Hop("C", 30, "D", 40), Hop("D", 40)]


@pytest.fixture
def network():
    return Network(HBB, QUEUES)


@pytest.fixture
def fabric(network):
    return network.fabrics[1]


def batches(fabric):
    return {name: batch for name, sync in fabric.switches.items() if (batch := sync.next_batch())}


def verdicts(fabric):
    return [(job.ticket, job.error) for job in fabric.take_finished()]


def test_only_the_home_broker_gives_a_border_switch_its_tables(network):
    assert network.fabrics[1].switches["D"].wanted == network.switches["D"].entries != {}
    assert network.fabrics[0].switches["D"].wanted == {}


def test_a_job_is_reported_once_when_its_last_switch_confirms(fabric):
    fabric.program(7, HOPS, [])
    sent = batches(fabric)
    assert list(sent) == ["C", "D"]
    fabric.switches["D"].confirmed(sent["D"])
    assert verdicts(fabric) == []
    fabric.switches["C"].confirmed(sent["C"])
    assert verdicts(fabric) == [(7, None)]
    assert verdicts(fabric) == []


def test_a_job_with_nothing_to_do_is_finished_at_once(fabric):
    fabric.program(7, [], [])
    assert verdicts(fabric) == [(7, None)]


@pytest.mark.parametrize("away", ["C", "CD"])
def test_a_switch_that_is_away_fails_the_job(network, fabric, away):
    for name in away:
        fabric.switches[name].disconnected()
    fabric.program(7, HOPS, [])
    network.flush()
    assert verdicts(fabric) == [(7, "switch C is not connected")]


def test_a_rule_that_replaces_another_leaves_no_gap(network, fabric):
    network.program(add=HOPS)
    fabric.program(7, add=[Hop("C", 30, "B", 20)], remove=HOPS[:1])
    assert [[verb for verb, _ in stage] for stage in batches(fabric)["C"].stages] == [["modify"]]


def test_a_failed_link_changes_only_the_routes_that_used_it(fabric):
    fabric.reroute(graph_of(HBB))
    assert batches(fabric) == {}
    fabric.reroute(graph_of(HBB, down=[("B", "C")]))
    changed = {
        name: [(verb, dict(flow.match)["eth_dst"], flow.priority) for verb, flow in batch.stages[0]]
        for name, batch in batches(fabric).items()
    }
    # The second entry of each labels the packet for its detour.
    assert {name: routes for name, routes in changed.items() if routes} == {
        "B": [("modify", HBB.host("C").mac, 1), ("add", HBB.host("C").mac, 2)],
        "C": [("modify", HBB.host("B").mac, 1), ("add", HBB.host("B").mac, 2)],
    }


def test_a_restarted_broker_leaves_working_switches_alone(network):
    network.program(add=HOPS)
    restarted = Fabric(HBB, 1, QUEUES)
    restarted.reroute(graph_of(HBB))
    restarted.reflood()
    restarted.program(1, HOPS, [])
    for name, sync in restarted.switches.items():
        sync.connected(network.switches[name].entries.values())
    assert batches(restarted) == {}
