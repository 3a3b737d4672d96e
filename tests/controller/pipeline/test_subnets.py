"""What becomes of packets where there are gateways, routers and hosts with several links."""

import pytest

from controller.pipeline.label_allocation import LspTable
from controller.pipeline.lsp import Ingress, Lsp, Steer, hops_of
from controller.pipeline.queues import QueuePlan
from tests.support.packets import Network, arp
from tests.support.samples import sample, written
from topologies.subnets import GATEWAY_MAC

NET = sample("routed.yaml")
QUEUES = QueuePlan("priority", guaranteed=True)


@pytest.fixture
def network():
    return Network(NET, QUEUES)


def resolve(network, asker, ip):
    fate = network.send_arp(asker, ip)
    return fate.sent[-1].fields["arp_sha"] if fate.receiver == asker else None


def send(network, src, dst, next_hop, **fields):
    """As a host does: to the MAC address that ARP gives for the next hop."""
    return network.send_ip(src, dst, eth_dst=resolve(network, src, next_hop), **fields)


def reserve(network, src, dst):
    lsp = Lsp((NET.host(src).switch, NET.host(dst).switch))
    labels = LspTable(NET, 0).join(lsp)
    ingress = Ingress(lsp.path[0], src, dst, "ip", "ef", 10**6, 1000, lsp.path[1], labels[0])
    network.program([*hops_of(lsp, labels), ingress])
    return labels[0]


def test_a_packet_goes_to_the_router_that_its_sender_chose(network):
    assert send(network, "ann", "bob", "10.1.0.1").receiver == "r1"  # though bob is on its switch
    assert send(network, "r1-eth1", "bob", "10.9.0.2").receiver == "r2"
    assert send(network, "r2-eth1", "bob", "10.2.0.10").receiver == "bob"
    assert send(network, "ann", "bob", "10.1.0.1", ipv4_dst="192.0.2.1").receiver == "r1"


@pytest.mark.parametrize("reserved", [False, True])
def test_the_switches_stand_in_for_a_gateway_that_nobody_owns(network, reserved):
    if reserved:
        reserve(network, "cat", "dan")
    fate = send(network, "cat", "dan", "10.3.0.1")
    assert (fate.receiver, fate.sent[-1].fields["eth_dst"]) == ("dan", NET.host("dan").mac)
    assert len(fate.meters) == reserved
    cat = NET.host("cat")
    copies, _ = network.flood("cat", cat.switch, arp(cat.mac, "10.3.0.2"))
    assert {copy.fields["arp_op"] for copy in copies} == {1}  # no switch answers for another


def test_such_a_gateway_answers_a_ping(network):
    ping = {"ipv4_dst": "10.3.0.1", "ip_proto": 1, "icmpv4_type": 8}
    ((_, to, _, reply),) = send(network, "cat", "dan", "10.3.0.1", **ping).sent
    assert (to, reply["icmpv4_type"]) == ("cat", 0)
    assert (reply["ipv4_src"], reply["ipv4_dst"]) == ("10.3.0.1", "10.3.0.10")


def test_neither_a_reservation_nor_class_routing_takes_a_packet_past_a_router(network):
    label = reserve(network, "ann", "dan")
    network.program([Steer("west", "east", "be", "east", label)])
    fate = send(network, "ann", "dan", "10.1.0.1")
    assert (fate.receiver, fate.meters) == ("r1", [])


def test_a_gateways_address_that_is_still_cached_leads_to_the_router(network):
    assert network.send_ip("ann", "cat", eth_dst=GATEWAY_MAC).receiver == "r1"


def test_reservations_to_and_from_a_router_cover_what_it_forwards(network):
    reserve(network, "ann", "r1")
    assert send(network, "ann", "bob", "10.1.0.1").meters
    assert not send(network, "cat", "r1", "10.3.0.1").meters
    network = Network(NET, QUEUES)
    reserve(network, "r2-eth1", "bob")
    fate = send(network, "r2-eth1", "bob", "10.2.0.10", ipv4_src="10.1.0.10")
    assert (fate.receiver, len(fate.meters)) == ("bob", 1)


def test_a_host_answers_for_all_its_addresses_on_the_link_that_can_be_reached(tmp_path):
    text = """
    switches: [a, b]
    hosts:
      - {name: server, switch: a, ip: 10.0.0.1/8, more_ips: [10.0.0.7]}
      - {name: back, switch: b, ip: 10.0.0.2/8, node: server}
      - {name: client, switch: b, ip: 10.0.0.3/8}
    """
    network = Network(written(tmp_path, "net.yaml", text), QUEUES)
    for ip in ("10.0.0.1", "10.0.0.2", "10.0.0.7"):
        assert send(network, "client", "server", ip, ipv4_dst=ip).receiver == "back"
