"""Learning hosts' routes and the rate of each direction, and storing them."""

import json
from ipaddress import IPv4Interface

import pytest
from msgspec.structs import replace

from controller.brokers.settings import Settings
from controller.discovery.learner import Learner, _save
from controller.discovery.port_map import PortId, PortMap, Station
from controller.stores import StoreError
from tests.support.cluster import M
from tests.support.discovery import plug
from tests.support.samples import sample
from topologies.model import Host, IpRoute
from topologies.ports.ip_state import IpState
from topologies.ports.neighbours import hosts_of
from topologies.queues import Shaping
from topologies.reader import load_topology
from topologies.subnets import Subnets, is_flat

S1, S2 = PortId(1, 1), PortId(2, 1)
NO_BW = """
from mininet.topo import LinearTopo

class Line(LinearTopo):
    def build(self):
        super().build(2)
        %s

topos = {"line": Line}
"""


@pytest.fixture
def pair():
    port_map = PortMap()
    for n in (1, 2):
        port_map.add_switch(n, f"s{n}")
    plug(port_map, S1, S2)
    return port_map


def machine(name, addresses, routes=(), cabled=None):
    """The hosts of a namespace whose interface number n has `addresses[n]`."""
    indexes = range(len(addresses))
    own = [IPv4Interface(address) for address in addresses]
    state = IpState(
        names={n: f"{name}-eth{n}" for n in indexes},
        macs={n: Host("", "", str(own[n].ip)).mac for n in indexes},
        addresses={n: [own[n]] for n in indexes},
        routes=[*routes, *((IpRoute(str(own[n].network)), n) for n in indexes)],
    )
    return list(hosts_of(state, cabled or indexes).values())


def learnt(port_map, hosts):
    for port, host in enumerate(hosts, 10):
        port_map.seen_locally(PortId(1, port), host, None)
    return port_map.topology(None, M)


def test_each_direction_keeps_the_rate_that_it_had(pair):
    for end, rate_bps in (S1, 8 * M), (S2, M), (home := PortId(1, 2), 8 * M):
        pair.learnt_port(end).shaping = Shaping(rate_bps)
    pair.seen_locally(home, Host("home", "", "10.0.0.1"), M)
    pair.seen_locally(PortId(1, 3), Host("phone", "", "10.0.0.2"), 2 * M)
    rates = {arc: k.capacity_bps / M for arc, k in pair.topology(None, M).limited_arcs.items()}
    assert rates == {
        ("s1", "s2"): 8,
        ("s2", "s1"): 1,
        ("s1", "home"): 8,
        ("home", "s1"): 1,
        ("s1", "phone"): 2,
        ("phone", "s1"): 2,
    }


@pytest.mark.parametrize("more", ["pass", "self.addLink('s2', self.addSwitch('s3'), bw=4)"])
def test_a_measured_rate_beats_one_that_the_reader_assumed(pair, tmp_path, more):
    (tmp_path / "line.py").write_text(NO_BW % more)
    given = load_topology(None, tmp_path, custom="line.py")
    assert pair.topology(given, M).links[0].capacity_bps == given.link("s1", "s2").capacity_bps > M
    pair.learnt_port(S1).shaping = pair.learnt_port(S2).shaping = Shaping(M)
    assert pair.topology(given, 10 * M).links[0].capacity_bps == M


def test_so_it_does_on_the_host_links_of_a_single_switch(pair):
    given = load_topology(None, topo="single,2", capacity="5M")
    pair.learnt_port(PortId(1, 10)).shaping = Shaping(M)
    learnt(pair, given.hosts)
    assert [host.capacity_bps for host in pair.topology(given, M).hosts] == [M, 5 * M]


def test_a_capacity_option_that_reaches_no_link_is_noted(pair):
    def is_noted(capacity_bps):
        return "--capacity changes nothing" in " ".join(pair.topology(None, capacity_bps).notes)

    assert not is_noted(M)
    pair.learnt_port(S1).shaping = Shaping(2 * M)
    assert is_noted(M) and not is_noted(None)


def test_a_host_is_known_before_it_has_an_address_and_after_it_gives_it_up(pair):
    def known():
        found = pair.topology(None, M)
        return [host.name for host in found.hosts], [edge.mac for edge in found.unaddressed]

    end, host, other = PortId(1, 10), Host("h1", "", "10.0.0.1"), "02:99:00:00:00:01"
    pair.seen_unaddressed(end, host.mac)
    assert (known(), pair.lowest_version) == (([], [host.mac]), 2)
    pair.seen_locally(end, host, None)
    pair.seen_unaddressed(end, host.mac)
    assert (known(), pair.lowest_version) == ((["h1"], []), 1)
    pair.seen_unaddressed(end, other)  # the next run of Mininet
    assert known() == ([], [other])
    pair.seen(end, Station("10.0.0.9", host.mac))  # from a bridge above that interface
    pair.seen_unaddressed(end, other)
    assert known() == (["10.0.0.9"], [])


def test_hosts_are_flat_while_all_are_neighbours():
    on_link = [(IpRoute("0.0.0.0/0"), 0)]
    assert is_flat(machine("a", ["10.0.0.1/24"]) + machine("b", ["10.0.0.2/8"]))
    assert is_flat(machine("a", ["10.1.0.1/24"], on_link) + machine("b", ["10.2.0.1/24"], on_link))
    assert not is_flat(machine("a", ["10.1.0.1/24"]) + machine("b", ["10.2.0.1/24"]))
    assert not is_flat(machine("a", ["10.0.0.1/8", "10.0.0.2/8"]))


def test_a_link_between_two_routers_is_known_to_be_out_of_reach(pair):
    to_b, default = [(IpRoute("10.2.0.0/24", "10.9.0.2"), 1)], IpRoute("0.0.0.0/0", "10.1.0.1")
    hosts = machine("a", ["10.1.0.10/24"], [(default, 0)]) + machine("b", ["10.2.0.10/24"])
    hosts += machine("r", ["10.1.0.1/24", "10.9.0.1/30"], to_b, cabled=[0])
    subnets = Subnets(learnt(pair, hosts))
    assert subnets.gateways == []
    assert "over a link that leads to no switch" in subnets.why_not_covered("a", "b")


def test_of_two_links_in_one_subnet_the_one_that_linux_uses_is_named(pair):
    hosts = machine("server", ["10.0.0.1/8", "10.0.0.2/8"]) + machine("b", ["10.0.0.3/8"])
    hosts[0] = replace(hosts[0], routes=())  # the kernel's best route is that of the second link
    why_not = Subnets(learnt(pair, hosts)).why_not_covered
    assert "reserve `server-eth1 b` instead" in why_not("server", "b")
    assert why_not("server-eth1", "b") is why_not("b", "server") is None


def test_hosts_that_only_arp_tells_of_take_their_routes_from_a_file(pair):
    given = sample("routed.yaml")
    for port, host in enumerate(given.hosts, 10):
        pair.seen(PortId(1, port), Station(host.ip, host.mac))
    assert "known only from ARP" in pair.topology(None, M).notes[-1]
    why_not = Subnets(pair.topology(given, M)).why_not_covered
    assert "are routed by 10.1.0.1 and 10.9.0.2" in why_not("10.1.0.10", "10.2.0.10")


def test_the_file_has_version_2_only_while_it_needs_it(pair, tmp_path):
    def stored():
        _save(file := tmp_path / "cabling.json", pair)
        assert Learner(tmp_path, Settings(), None, M, None).topology == pair.topology(None, M)
        return file, json.loads(file.read_text())["version"]

    learnt(pair, [Host("r", "", "10.1.0.1")])
    assert stored()[1] == 1
    learnt(pair, machine("r", ["10.1.0.1/24", "10.2.0.1/24"]))
    file, version = stored()
    assert version == 2
    file.write_text(file.read_text().replace("10.2.0.0/24", "10.2.0.0/99"))
    with pytest.raises(StoreError, match=r"cabling\.json: cannot be used"):
        Learner(tmp_path, Settings(), None, M, None)
