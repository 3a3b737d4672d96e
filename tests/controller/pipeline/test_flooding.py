"""Broadcast, multicast, and ARP for addresses that the switches do not know."""

import random
from collections import Counter

import pytest
from msgspec.structs import replace

from controller.discovery.prober import FLOWS
from controller.pipeline.entries import PacketMeter
from controller.pipeline.queues import BEST_EFFORT, QueuePlan
from controller.pipeline.tables import IPV4
from tests.support.graphs import graph_of
from tests.support.packets import BROADCAST, Network, arp
from tests.support.rules import DETOUR, NET, reservation
from topologies.model import EdgePort

QUEUES = QueuePlan("priority", guaranteed=True)
OSPF = "01:00:5e:00:00:05"
LEASE = "10.9.9.9"


def to_many(mac, group=BROADCAST):
    return {"eth_type": IPV4, "eth_src": mac, "eth_dst": group, "ip_dscp": 46, "ip_ttl": 1}


def receivers(network, copies):
    return Counter(copy.to for copy in copies if copy.to not in network.switches)


@pytest.mark.parametrize(
    "down",
    [[], [("C", "D"), ("E", "H")], [("D", "E"), ("D", "F")]],
    ids=["whole", "two links down", "in parts"],
)
def test_each_host_that_can_be_reached_gets_one_best_effort_copy(down):
    network, graph = Network(NET, QUEUES), graph_of(NET, down)
    network.reroute([("A", "B"), ("I", "J")])  # these are mended again
    network.reroute(down)
    for src in NET.hosts:
        others = [h.name for h in NET.hosts if h != src and h.switch in graph.hops_to(src.switch)]
        unanswered = arp(src.mac, LEASE), arp(src.mac, NET.host("L").ip, op=2)
        for packet in to_many(src.mac), to_many(src.mac, OSPF), *unanswered:
            copies, meters = network.flood(src.name, src.switch, packet)
            assert receivers(network, copies) == Counter(others)
            assert len(copies) == len(others) + len(graph.hops_to(src.switch)) - 1
            assert {(c.queue, c.fields.get("ip_dscp", 0)) for c in copies} == {(BEST_EFFORT, 0)}
            assert [type(meter) for meter in meters] == [PacketMeter]


def test_nothing_loops_for_ever_or_arrives_twice_whatever_each_switch_believes():
    chance, links = random.Random(1), [link.ends for link in NET.links]
    beliefs = [Network(NET, QUEUES) for _ in range(8)]
    for belief in beliefs:
        belief.reroute(chance.sample(links, 3))
    network = Network(NET, QUEUES)
    for _ in range(30):
        network.switches = {name: chance.choice(beliefs).switches[name] for name in NET.switches}
        for src in NET.hosts:
            copies, _ = network.flood(src.name, src.switch, to_many(src.mac))
            assert set(receivers(network, copies).values()) <= {1}
            fate = network.send_ip(src.name, chance.choice(NET.hosts).name)
            assert len(fate.sent) <= 2 * len(NET.switches)


def test_a_broadcast_never_rides_a_reservation_or_takes_another_hosts_tree():
    network, (src, dst) = Network(NET, QUEUES), map(NET.host, "AL")
    network.program(add=reservation(DETOUR))
    packet = to_many(src.mac) | {"ipv4_src": src.ip, "ipv4_dst": dst.ip}
    copies, (own,) = network.flood(src.name, "A", packet)
    assert {copy.queue for copy in copies} == {BEST_EFFORT}
    copies, (neighbours,) = network.flood("neighbour", "A", packet)
    assert copies == [] and neighbours.id != own.id


def test_discovery_hears_an_unanswered_arp_request_once_and_no_other_flood():
    network, src = Network(NET, QUEUES), NET.host("A")
    for switch in network.switches.values():
        switch.entries |= {flow.key: flow for flow in FLOWS}
    for packet, heard in (to_many(src.mac), 0), (arp(src.mac, LEASE), 1):
        copies, meters = network.flood(src.name, "A", packet)
        got = receivers(network, copies)
        assert (got.pop("controller", 0), len(got), len(meters)) == (heard, len(NET.hosts) - 1, 1)


def test_a_host_with_no_address_can_ask_for_one_and_use_it():
    client, server = "02:99:00:00:00:01", NET.host("L")
    network = Network(replace(NET, unaddressed=(EdgePort("B", 40, client),)), QUEUES)
    for packet in to_many(client), arp(client, server.ip):
        assert receivers(network, network.flood(client, "B", packet)[0])[server.name] == 1
    assert receivers(network, network.flood(server.name, "L", arp(server.mac, LEASE))[0])[client]
    assert network.send_ip("L", "B", eth_dst=client, ipv4_dst=LEASE).receiver == client


def test_hosts_with_static_arp_entries_need_not_have_the_mac_addresses_of_their_topology():
    network, macs = Network(NET, QUEUES, known_macs=False), {"eth_dst": "00:00:00:00:00:0c"}
    assert network.send_ip("A", "L", **macs).receiver == NET.host("L").name
    network.program(add=reservation(DETOUR))
    fate = network.send_ip("A", "L", **macs)
    assert (fate.path, len(fate.meters), fate.receiver) == (DETOUR, 1, NET.host("L").name)
    packet = to_many(NET.host("A").mac) | {"ipv4_dst": NET.host("K").ip}
    copies, _ = network.flood(NET.host("A").name, "A", packet)
    assert len(receivers(network, copies)) == len(NET.hosts) - 1
