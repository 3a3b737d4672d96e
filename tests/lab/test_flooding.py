"""Broadcast, multicast, a TTL of 1, and addresses that qoslab did not assign."""

import sys
import time

import pytest

from tests.support.lab import eventually
from tests.support.tools import need

SEND = """
import socket, sys
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"h1-eth0")
udp.setsockopt(socket.SOL_IP, socket.IP_TTL, 1)
udp.setsockopt(socket.SOL_IP, socket.IP_TOS, 46 << 2)
for to in sys.argv[2:] * int(sys.argv[1]):
    udp.sendto(b"", (to, 9))
"""
RING = """
from mininet.topo import Topo

class Ring(Topo):
    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        for ends in (s1, s2), (s2, s3), (s3, s1):
            self.addLink(*ends)
        self.addLink(self.addHost("server"), s1)
        self.addLink(self.addHost("client", ip=None), s3)

topos = {"ring": Ring}
"""
ON_LEASE = '#!/bin/sh\n[ "$1" != bound ] || ip addr add "$ip/8" dev "$interface"\n'


def test_hosts_reach_each_other_as_through_learning_switches(hbb):
    def heard(host):
        """Linux counts the broadcast and multicast datagrams that no socket takes."""
        lines = hbb.run(host, "grep", "^Udp:", "/proc/net/snmp").splitlines()
        return int(dict(zip(*map(str.split, lines), strict=True))["IgnoredMulti"])

    def send(times):
        hbb.run("A", sys.executable, "-c", SEND, times, "255.255.255.255", "224.0.0.1")

    def each_gets_one_copy():
        before = {host: heard(host) for host in "BEFL"}  # of all three areas
        send(3)
        eventually(lambda: all(heard(host) >= n + 6 for host, n in before.items()), "the copies")
        assert "1 received" in hbb.run("L", "ping", "-t", 1, "-c", 1, "-w", 5, "10.9.9.9")
        assert {heard(host) - n for host, n in before.items()} == {6}

    def settled(links_down):
        reports = [client.health() for client in hbb.clients.values()]
        return all(h.settled and len(h.links_down) == links_down for h in reports)

    hbb.run("A", "ip", "address", "add", "10.9.9.9/8", "dev", "h1-eth0")
    each_gets_one_copy()
    for state, links_down in ("down", 1), ("up", 0):
        hbb.cli("link", "E", "H", state)
        eventually(lambda n=links_down: settled(n), f"the link to be {state}")
        each_gets_one_copy()

    hbb.reserve("A", "L", "1M")
    before, queues, began_s = heard("L"), hbb.queues("H", "I"), time.monotonic()
    send(1000)
    eventually(lambda: heard("L") > before + 50, "the meter's burst")
    assert heard("L") - before <= 100 + 84 * (time.monotonic() - began_s + 1)  # 2,000 / 24 a second
    used = {name for name, now in hbb.queues("H", "I").items() if now != queues[name]}
    assert used - {"control"} == {"be"}
    assert "1 received" in hbb.run("A", "ping", "-t", 1, "-c", 1, "-w", 5, hbb.public.address("L"))
    assert hbb.queues("H", "I")["ef"].packets > queues["ef"].packets


@pytest.mark.untimed
def test_a_host_with_no_address_gets_one_by_dhcp(machine, tmp_path):
    busybox = need("busybox")
    (tmp_path / "ring.py").write_text(RING)
    (tmp_path / "on-lease").write_text(ON_LEASE)
    (tmp_path / "on-lease").chmod(0o755)
    settings = "interface server-eth0", "start 10.7.0.1", "end 10.7.0.1", "lease_file leases"
    (tmp_path / "dhcp.conf").write_text("\n".join([*settings, "pidfile dhcp.pid", ""]))
    machine.qoslab("controller")
    machine.mn("--custom", "ring.py", "--topo", "ring")
    machine.await_network(3, 3, 1)
    machine.start(*machine.on("server", busybox, "udhcpd", "-f", "-a", 100, "dhcp.conf"))
    ask = "udhcpc", "-i", "client-eth0", "-s", "./on-lease", "-f", "-q", "-n", "-T", 1, "-t", 40
    machine.run(*machine.on("client", busybox, *ask))
    machine.await_ping("server", "10.7.0.1")
    machine.await_network(3, 3, 2)
