from itertools import permutations

import pytest

from controller.pipeline.classes import UNRESERVED_TC
from controller.pipeline.entries import Meter
from controller.pipeline.label_allocation import LspTable
from controller.pipeline.lsp import Ingress, Lsp, Steer, hops_of
from controller.pipeline.queues import BEST_EFFORT, QueuePlan
from controller.pipeline.tables import IPV4, LLDP, MPLS
from controller.routing.best_effort import best_effort_path
from tests.support.graphs import M, graph_of
from tests.support.packets import Network
from tests.support.rules import DETOUR, NET, reservation
from topologies.reader import load_topology

QUEUES = QueuePlan("priority", guaranteed=True)
UDP = {"ip_proto": 17, "udp_dst": 5001}


@pytest.fixture
def network():
    return Network(NET, QUEUES)


@pytest.mark.parametrize(
    ("traffic_class", "dscp", "tc"),
    [("ef", 46, 5), ("af4", 34, 4), ("af3", 26, 3), ("af2", 18, 2), ("af1", 10, 1), ("be", 0, 0)],
)
def test_a_reserved_packet_rides_its_lsp_marked_and_in_its_queue(network, traffic_class, dscp, tc):
    network.program(add=reservation(DETOUR, traffic_class))
    fate = network.send_ip("A", "L", ip_dscp=63)
    *core, last = fate.sent
    assert (fate.path, fate.receiver) == (DETOUR, NET.host("L").name)
    assert {(s.fields["eth_type"], s.fields["mpls_tc"]) for s in core} == {(MPLS, tc)}
    assert tuple(s.fields["mpls_label"] for s in core) == LspTable(NET, 0).join(Lsp(DETOUR))
    assert [s.fields["mpls_ttl"] for s in core] == list(range(64, 55, -1))
    assert (last.fields["eth_type"], last.fields["ip_dscp"]) == (IPV4, dscp)
    assert {s.queue for s in fate.sent} == {QUEUES.queue_of(traffic_class)} != {BEST_EFFORT}


@pytest.mark.parametrize(("rate_bps", "rate_kbps"), [(1, 1), (2 * M, 2000), (2 * M + 1, 2001)])
def test_a_flow_is_policed_once_and_never_below_its_rate(network, rate_bps, rate_kbps):
    network.program(add=reservation(DETOUR, rate_bps=rate_bps))
    (meter,) = network.send_ip("A", "L").meters
    assert meter.rate_kbps == rate_kbps
    assert meter.burst_kbit * 1000 >= 1514 * 8


@pytest.mark.parametrize(("path", "dst"), [(("A",), "neighbour"), (("A", "B"), "h2")])
def test_the_shortest_reservations_are_policed_and_marked_too(network, path, dst):
    network.program(add=reservation(path, dst=dst))
    fate = network.send_ip("A", dst)
    last = fate.sent[-1]
    assert (fate.path, fate.receiver, len(fate.meters)) == (path, dst, 1)
    assert (last.fields["eth_type"], last.fields["ip_dscp"]) == (IPV4, 46)
    assert last.queue == QUEUES.queue_of("ef")


@pytest.mark.parametrize(
    ("packet", "meter"),
    [
        (UDP, 1003),
        (UDP | {"udp_dst": 53}, 1002),
        ({"ip_proto": 6, "tcp_dst": 5001}, 1001),
        ({"ip_proto": 6, "tcp_dst": 80}, 1004),
        ({"ip_proto": 1}, 1005),
    ],
)
def test_the_narrowest_reservation_takes_the_packet(network, packet, meter):
    for number, match in enumerate(["ip", "udp", "udp:5001", "tcp:80", "icmp"], 1001):
        network.program(add=reservation(DETOUR, match=match, meter=number))
    assert [each.id for each in network.send_ip("A", "L", **packet).meters] == [meter]


@pytest.mark.parametrize(
    ("src", "dst", "packet"),
    [
        ("A", "L", UDP | {"udp_dst": 53}),
        ("L", "A", UDP),
        ("A", "J", UDP),
        ("neighbour", "L", UDP | {"ipv4_src": NET.host("A").ip}),
    ],
    ids=["other port", "way back", "other receiver", "borrowed address"],
)
def test_other_traffic_is_best_effort_whatever_dscp_it_claims(network, src, dst, packet):
    network.program(add=reservation(DETOUR, match="udp:5001"))
    fate = network.send_ip(src, dst, ip_dscp=46, **packet)
    assert (fate.receiver, fate.meters) == (NET.host(dst).name, [])
    seen = {(s.fields["eth_type"], s.fields["ip_dscp"], s.queue) for s in fate.sent}
    assert seen == {(IPV4, 0, BEST_EFFORT)}


def test_the_core_holds_nothing_for_a_second_flow_and_nothing_is_left_after_both(network):
    def held():
        return {name: dict(switch.entries) for name, switch in network.switches.items()}

    idle, first = held(), reservation(DETOUR)
    second = reservation(DETOUR, "af1", "udp", 1001)
    network.program(add=first)
    with_one = held()
    network.program(add=second)
    assert [name for name, entries in held().items() if entries != with_one[name]] == ["A"]
    assert sum(isinstance(entry, Meter) for entry in held()["A"].values()) == 2
    network.program(remove=first + second)
    assert held() == idle


def test_a_label_is_taken_from_a_switch_but_not_from_a_host(network):
    network.program(add=reservation(DETOUR))
    labelled = network.send_ip("A", "L").sent[0].fields
    assert network.send("A", "B", labelled).receiver == NET.host("L").name
    assert network.send(NET.host("B").name, "B", labelled).sent == []
    assert network.send("A", "B", labelled | {"mpls_label": 99}).sent == []


def test_a_probe_reaches_the_broker_from_a_switch_but_not_from_a_host(network):
    assert network.send("B", "A", {"eth_type": LLDP}).receiver == "controller"
    assert network.send("neighbour", "A", {"eth_type": LLDP}).sent == []


def test_arp_is_answered_by_the_askers_own_switch(network):
    for asker, wanted in permutations(NET.hosts, 2):
        (reply,) = network.send_arp(asker.name, wanted.ip).sent
        assert reply.to == asker.name
        assert reply.fields == {
            "eth_type": 0x0806,
            "eth_src": wanted.mac,
            "eth_dst": asker.mac,
            "arp_op": 2,
            "arp_sha": wanted.mac,
            "arp_spa": wanted.ip,
            "arp_tha": asker.mac,
            "arp_tpa": asker.ip,
        }


def test_what_has_no_receiver_is_dropped_and_not_flooded(network):
    assert network.send_arp("A", NET.host("A").ip).sent == []
    assert network.send_ip("A", "B", eth_dst="02:99:00:00:00:01").sent == []
    assert network.send_ip("A", "B", eth_type=0x86DD).sent == []


@pytest.mark.parametrize(
    "down",
    [[], [("C", "D"), ("E", "H")], [("D", "E"), ("D", "F")]],
    ids=["whole", "two links down", "in parts"],
)
def test_best_effort_follows_the_shortest_working_path_or_is_dropped_at_once(network, down):
    network.reroute(down)
    graph = graph_of(NET, down)
    for src, dst in permutations(NET.hosts, 2):
        path = best_effort_path(graph, src.switch, dst.switch)
        fate = network.send_ip(src.name, dst.name, ip_ttl=1)
        assert (fate.path, fate.receiver) == ((path, dst.name) if path else ((), None))
        assert {(step.queue, step.fields["ip_ttl"]) for step in fate.sent} <= {(BEST_EFFORT, 1)}
        labels = [step.fields.get("mpls_tc") for step in fate.sent]
        assert set(labels) <= ({None, UNRESERVED_TC} if down else {None}) and not any(labels[-1:])


def test_a_reserved_or_steered_packet_with_a_ttl_of_1_arrives(network):
    *hops, ingress = reservation(DETOUR, match="udp")
    network.program(add=[*hops, ingress, Steer("A", "L", "be", "B", ingress.next_label)])
    for packet in UDP, {}:
        fate = network.send_ip("A", "L", ip_ttl=1, **packet)
        assert (fate.path, fate.receiver) == (DETOUR, NET.host("L").name)


def test_a_packet_goes_to_its_mac_address_and_then_no_reservation_covers_it(network):
    network.program(add=reservation(DETOUR))
    fate = network.send_ip("A", "L", eth_dst=NET.host("B").mac)
    assert (fate.receiver, fate.meters) == (NET.host("B").name, [])
    assert network.send_ip("A", "L", ipv4_dst="192.0.2.7").receiver == NET.host("L").name


def test_the_ttl_ends_a_loop_between_switches_that_are_being_updated(network):
    # Each switch of the triangle has a picture in which the next one is the way to D.
    pictures = {"A": [("A", "C")], "B": [("B", "D")], "C": [("C", "D"), ("B", "C")]}
    for switch, down in pictures.items():
        other = Network(NET, QUEUES)
        other.reroute(down)
        network.switches[switch] = other.switches[switch]
    fate = network.send_ip("A", "D")
    assert (fate.path, fate.receiver) == (("A", *"BCA" * 4), None)  # B sets the TTL to 12


@pytest.mark.parametrize("links", [63, 64, 65, 255])
@pytest.mark.slow
def test_a_label_outlives_a_long_path(links):
    line = load_topology(f"linear:{links + 1}")
    lsp, network = Lsp(line.switches), Network(line, QUEUES)
    labels, (first, *_, last) = LspTable(line, 0).join(lsp), (host.name for host in line.hosts)
    onward = {"next_switch": lsp.path[1], "next_label": labels[0], "most_links": links}
    ingress = Ingress(lsp.path[0], first, last, "ip", "ef", M, 1000, **onward)
    network.program(add=[*hops_of(lsp, labels), ingress])
    assert network.send_ip(first, last).receiver == last
