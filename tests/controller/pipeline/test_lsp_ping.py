"""What the switches do with a probe, and with a host's packet that looks like one."""

import pytest
from os_ken.lib.packet import ethernet, ipv4, mpls, packet, packet_utils

from controller.pipeline.lsp_ping import PROBE_BYTES, Echo, LspPing, Probe, echo_in
from controller.pipeline.queues import CONTROL, QueuePlan
from tests.support.packets import Network
from tests.support.rules import DETOUR, NET, reservation

PATH = (*DETOUR, NET.host("L").name)
END = len(PATH) - 1


@pytest.fixture
def network():
    network = Network(NET, QueuePlan("priority", guaranteed=True))
    network.program(add=reservation(DETOUR))
    return network


def frame_of(links):
    return LspPing(NET, 1).frame(Probe(PATH, reservation(DETOUR)[-1].next_label, Echo(1, 7, links)))


def fields_of(frame):
    parsed = packet.Packet(frame)
    outer, label = parsed.get_protocol(ethernet.ethernet), parsed.get_protocol(mpls.mpls)
    fields = {"eth_src": outer.src, "eth_dst": outer.dst, "eth_type": outer.ethertype}
    return fields | {"mpls_label": label.label, "mpls_tc": label.exp, "mpls_ttl": label.ttl}


def probe(network, links):
    """Each of its steps, and the switches that give it to their brokers."""
    sent, meters = network.flood("A", "B", fields_of(frame_of(links)) | {"ip_ttl": 1})
    assert meters == []
    return sent, [step.switch for step in sent if step.to == "controller"]


@pytest.mark.parametrize("links", range(1, END + 1))
def test_a_probe_follows_its_lsp_to_its_target_and_comes_back_in_the_control_queue(network, links):
    sent, brokers = probe(network, links)
    there = DETOUR[1 : links + 1]
    assert tuple(step.switch for step in sent[: len(there)]) == there
    assert brokers == [there[-1], "A"]
    assert {step.queue for step in sent} == {CONTROL}
    assert {step.to for step in sent} <= {*NET.switches, "controller"}


def test_a_probe_needs_each_label_before_its_target(network):
    network.program(remove=[hop for hop in reservation(DETOUR) if hop.switch == "F"])
    answered = [links for links in range(1, END + 1) if probe(network, links)[1]]
    assert answered == list(range(1, DETOUR.index("F") + 1))


def test_the_last_switch_answers_for_a_host_only_while_its_port_is_up(network):
    network.switches["L"].ports_down.add(NET.ports["L"][PATH[-1]])
    assert probe(network, END - 1)[1] == ["L", "A"]
    assert probe(network, END)[1] == ["L"]


@pytest.mark.parametrize("links", [1, END])
def test_a_host_cannot_send_a_probe(network, links):
    assert network.send_ip("A", "L", eth_src=fields_of(frame_of(links))["eth_src"]).sent == []


def test_a_probe_is_a_valid_packet_that_brings_its_echo_back():
    frame = frame_of(3)
    header = packet.Packet(frame).get_protocol(ipv4.ipv4)
    assert (len(frame), header.total_length, header.tos >> 2) == (PROBE_BYTES, len(frame) - 18, 48)
    assert packet_utils.checksum(frame[18:38]) == 0
    popped = frame[:14] + frame[18:]
    assert echo_in(popped) == Echo(1, 7, 3)
    assert echo_in(popped[:-1]) is echo_in(bytes(60)) is None
