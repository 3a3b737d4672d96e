"""Gateways, Linux routers and links with two rates, in a lab and in someone else's Mininet."""

import json
import re

import pytest
from msgspec.structs import replace

from controller.api.schema import ReservationRequest
from tests.support.cli import json_lines
from tests.support.lab import eventually, running
from tests.support.samples import sample
from tests.support.stalls import attempts, check_loss, steady, timing
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

M = 10**6
# Irregular, so that it cannot fall into step with a flood and lose every packet.
PROBE = Source(380_000, frame_bytes=82, on_s=0.01, off_s=0.01)

CAMPUS = """
from mininet.link import TCIntf
from mininet.topo import Topo

class Campus(Topo):
    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        self.addLink(s1, s2, intf=TCIntf, params1={"bw": 8}, params2={"bw": 1})
        for name, switch, net in ("ann", s1, 1), ("bob", s2, 2), ("cat", s3, 3):
            host = self.addHost(name, ip=f"10.{net}.0.10/24", defaultRoute=f"via 10.{net}.0.1")
            self.addLink(host, switch)
        home = self.addHost("home", ip="10.1.0.11/24")
        self.addLink(home, s1, intf=TCIntf, params1={"bw": 1}, params2={"bw": 8})
        self.addLink(self.addHost("out", ip="10.3.0.2/24", inNamespace=False), s3)
        self.addHost("gw", ip="10.1.0.1/24")
        self.addLink("gw", s1)
        self.addLink("gw", s2, params1={"ip": "10.2.0.1/24"})
        self.addLink("gw", s3, params1={"ip": "10.3.0.1/24"})

topos = {"campus": Campus}
"""


def test_reservations_across_subnets_and_up_to_routers_hold_under_a_flood():
    routed, names = sample("routed.yaml"), {"r1-eth1": "wan", "cat": "cat-eth3"}
    hosts = tuple(replace(host, interface=names.get(host.name)) for host in routed.hosts)
    with running(replace(routed, hosts=hosts)) as bench, Player(bench.lab) as player:
        assert "10.9.0.1/30" in bench.run("r1", "ip", "addr", "show", "dev", "wan")
        assert "10.3.0.10/24" in bench.run("cat", "ip", "addr", "show", "dev", "cat-eth3")
        assert "1 received" in bench.run("cat", "ping", "-c", 1, "-w", 5, "10.3.0.1")
        assert bench.pings("cat", "dan") and bench.pings("ann", "bob")
        bench.reserve("cat", "dan", "400k", match="udp:5004")
        refusal = bench.ask("ann", "bob", "400k", match="udp:5004")
        legs = re.findall(r"`(\S+) (\S+)`", refusal.reason)
        assert (refusal.admitted, len(legs)) == (False, 3)
        first, *_ = [bench.reserve(*leg, "400k", match="udp:5004") for leg in legs]
        bench.reserve(*legs[-1], "100k", match="udp:5006")
        words = "send", "ann", "bob", "--duration", "0.5s", "--json", "--rate"
        (whole,) = json_lines(bench.cli(*words, "100k"))
        assert whole["reservation"] == first.id and "inside r1 and r2" in whole["reason"]
        (part,) = json_lines(bench.cli(*words, "2M", "--to", "udp:5006"))
        assert part["verdict"] == "too-fast" and "The policer dropped" in part["reason"]
        assert "reserve `ann r1` and `r1-eth1 r2`" in part["reason"]
        steps = bench.cli("trace", "cat", "dan", "--match", "udp:5004", "--json")
        assert [(s["to"], s["queue"]) for s in json_lines(steps)] == [("east", "ef"), ("dan", None)]

        arcs, pairs = [("west", "east"), ("east", "west")], [("cat", "dan"), ("ann", "bob")]
        for flood in ("cat", "dan"), ("dan", "cat"):
            player.play(Stream(*flood, 9000, Source(6 * M), duration_s=120))
        eventually(lambda: all(bench.queues(*arc)["be"].drops for arc in arcs), "full links")
        for attempt in attempts(bench):
            with attempt:
                flows = {
                    (pair, port): player.play(Stream(*pair, port, PROBE, duration_s=5))
                    for pair in pairs
                    for port in (5004, 5005)
                }
                got = {key: steady(flow.result()) for key, flow in flows.items()}
                print(*got.items(), sep="\n")
                for pair in pairs:
                    check_loss(got[pair, 5004])
                    with timing():
                        assert got[pair, 5004].sent > 200
                        assert got[pair, 5005].loss > 0.1


@pytest.mark.untimed
def test_the_controller_finds_a_router_gateways_and_the_rate_of_each_direction(machine, tmp_path):
    def ask(src, dst, rate_bps=M // 2, **more):
        return machine.client.reserve(ReservationRequest(src, dst, rate_bps, dry_run=True, **more))

    (tmp_path / "campus.py").write_text(CAMPUS)
    machine.qoslab("controller")
    machine.mn("--custom", "campus.py", "--topo", "campus")
    machine.await_network(3, 1, 7)
    machine.run(*machine.on("gw", "sysctl", "-w", "net.ipv4.ip_forward=1"))
    eventually(lambda: "`ann gw` and `gw-eth1 bob`" in (ask("ann", "bob").reason or ""), "routes")
    for address in ("10.2.0.10", "10.3.0.10"):  # only the router joins s3 to the others
        machine.await_ping("ann", address)

    rates = {(k.src, k.dst): k.capacity_bps / M for k in machine.client.links()}
    assert rates == {("s1", "s2"): 8, ("s2", "s1"): 1, ("s1", "home"): 8, ("home", "s1"): 1}
    assert ask("ann", "home", 5 * M).admitted and not ask("home", "ann", 5 * M).admitted
    for port, rate in ("s1-eth1", "8Mbit"), ("s2-eth1", "1Mbit"):
        assert f"1:fffe root rate {rate}" in machine.run("tc", "class", "show", "dev", port)

    # Both hosts now use gateways that nobody owns.
    for host, net in ("ann", 1), ("bob", 2):
        machine.run(*machine.on(host, "ip", "route", "replace", "default", "via", f"10.{net}.0.9"))
    eventually(lambda: ask("ann", "bob").admitted and ask("bob", "ann").admitted, "the gateways")
    assert ask("ann", "bob", 5 * M).admitted and not ask("bob", "ann", 5 * M).admitted
    assert machine.client.reserve(ReservationRequest("ann", "bob", M, match="icmp")).admitted
    machine.await_ping("ann", "10.2.0.10")
    assert machine.queue("s1-eth1", 1)["packets"] > 0

    # `out` has no namespace to be found in, so only the controller's own ARP request finds it.
    machine.run(*machine.on("cat", "ip", "route", "replace", "default", "via", "10.3.0.2"))
    eventually(lambda: "routed by 10.3.0.2" in ask("cat", "ann").reason, "the silent router")

    machine.run(*machine.on("bob", "ip", "addr", "add", "2001:db8::1/64", "dev", "bob-eth0"))
    eventually(lambda: "IPv6 packets of bob" in machine.log, "IPv6 to be named")
    machine.run("ovs-vsctl", "set", "Port", "s3-eth1", "tag=7")
    eventually(lambda: "VLANs are not supported" in machine.log, "the VLAN to be named")
    assert json.loads((tmp_path / "qoslab-state/cabling.json").read_text())["version"] == 2
    assert "Traceback" not in machine.log
