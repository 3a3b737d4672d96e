"""Unreserved traffic."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.lab import eventually, running

SEND_LABELLED = """
import socket, struct, sys
label, interface = int(sys.argv[1]), sys.argv[2]
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
    sock.bind((interface, 0))
    sock.send(struct.pack("!12xHI50x", 0x8847, label << 12 | 5 << 9 | 1 << 8 | 64))
"""


@pytest.mark.untimed
def test_all_hosts_on_mci_ping_each_other():
    with running("mci") as lab, ThreadPoolExecutor(4) as pool:
        addresses = [host.ip for host in lab.topology.hosts]
        script = 'for to; do ping -q -c 1 -w 10 "$to"; done'
        replies = pool.map(lambda ip: lab.run(ip, "sh", "-ec", script, "-", *addresses), addresses)
        assert "".join(replies).count(" 1 received") == 19 * 19


@pytest.mark.untimed
def test_best_effort_goes_round_a_cut_link_and_comes_back(hbb):
    def crosses(a, b):
        before = hbb.queues(a, b)["be"].packets
        return hbb.pings("C", "I") and hbb.queues(a, b)["be"].packets > before

    assert crosses("D", "E")
    hbb.cli("link", "D", "E", "down")
    eventually(lambda: crosses("D", "F"), "the way round")
    assert "".join(hbb.ask("C", "I", "1M", dry_run=True).path) in ("CDFEHI", "CDFGHI")
    hbb.cli("link", "D", "E", "up")
    eventually(lambda: crosses("D", "E"), "the short way")


@pytest.mark.untimed
def test_a_link_that_is_up_but_carries_nothing_is_found_by_lldp(hbb):
    port = hbb.switches["E"].interfaces["H"]
    hbb.ofctl("add-flow", "E", f"priority=9,in_port={port},actions=drop")
    try:
        eventually(lambda: hbb.client.health().links_down == [("E", "H")], "LLDP to be missed")
        assert hbb.reserve("E", "H", "1M").path == tuple("EGH")
    finally:
        hbb.ofctl("del-flows", "E", "--strict", f"priority=9,in_port={port}")
    eventually(lambda: not hbb.client.health().links_down, "LLDP to be heard")


@pytest.mark.untimed
def test_arp_and_a_hosts_own_labels_never_enter_the_core(hbb):
    label = hbb.reserve("A", "D", "1M").labels[0]  # what C would swap towards D
    with hbb.capture("C", "D", "arp or icmp or mpls") as capture:
        hbb.run("C", sys.executable, "-c", SEND_LABELLED, label, "h3-eth0")
        hbb.run("C", "ip", "neighbour", "flush", "all")
        assert hbb.pings("C", "D")
        first_packet, _ = capture.communicate()
    assert "ICMP echo request" in first_packet
