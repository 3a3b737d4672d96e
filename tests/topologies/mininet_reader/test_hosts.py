"""The subnets and routers of a Mininet script."""

import pytest

from tests.support.cli import qoslab
from tests.support.samples import check_round_trip, noted, written
from topologies.errors import InputError
from topologies.export import to_yaml
from topologies.model import IpRoute
from topologies.reader import load_topology
from topologies.subnets import Subnets

TWO_SUBNETS = """
from mininet.net import Mininet

net = Mininet()
s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
for name, switch, n in ("ann", s1, 1), ("bob", s2, 2):
    net.addLink(net.addHost(name, ip=f"10.{n}.0.10/24", defaultRoute=f"via 10.{n}.0.1"), switch)
%s
"""
TWO_ROUTERS = """
r1, r2 = net.addHost("r1", ip="10.1.0.1/24"), net.addHost("r2", ip="10.2.0.1/24")
net.addLink(r1, s1)
net.addLink(r2, s2)
net.addLink(r1, r2, params1={"ip": "10.9.0.1/30"}, params2={"ip": "10.9.0.2/30"})
net.start()
r1.cmd("ip route add 10.2.0.0/24 via 10.9.0.2")
"""


@pytest.fixture
def read(tmp_path):
    def read(more):
        (tmp_path / "lab.py").write_text(TWO_SUBNETS % more)
        check_round_trip(tmp_path, network := load_topology(None, tmp_path, custom="lab.py"))
        return network

    return read


def test_gateways_that_no_host_owns_are_left_to_the_switches(read):
    subnets = Subnets(read("net.addLink(s1, s2); net.start()"))
    assert subnets.gateways == ["10.1.0.1", "10.2.0.1"]
    assert subnets.why_not_covered("ann", "bob") is None


def test_a_link_between_two_routers_gets_a_switch(read):
    network = read(TWO_ROUTERS)
    assert network.dpids == {"s1": 1, "s2": 2, "r1-r2": 3}
    assert network.ports["r1-r2"] == {"r1-eth1": 1, "r2-eth1": 2}
    assert network.host("r1-eth1").routes == (IpRoute("10.2.0.0/24", "10.9.0.2"),)
    assert noted(network, "subnets are added on r2")
    why = Subnets(network).why_not_covered("bob", "ann")
    assert "reserve `bob r2` and `r2-eth1 r1-eth1` and `r1 ann`" in why


def test_show_reports_what_the_script_built(tmp_path):
    (tmp_path / "lab.py").write_text(TWO_SUBNETS % TWO_ROUTERS)
    shown = qoslab("topology", "show", "--custom", tmp_path / "lab.py").stdout
    assert "2 switches, 0 links, 1 link between hosts, 4 hosts" in shown
    rows = [line.split() for line in shown.splitlines()]
    assert ["r1-eth1", "r2-eth1", "no", "limit", "10.9.0.1/30", "10.9.0.2"] in rows
    assert "qoslab puts one into each link between hosts: r1-r2" in shown


@pytest.mark.parametrize(
    ("commands", "next_hops"),
    [
        ("ip route del default", ()),
        ("route del default; route add default gw 10.1.0.2", ("10.1.0.2",)),
        ("ip route change default via 10.1.0.2", ("10.1.0.2",)),
        ("ip route add default via 10.1.0.2 table main", ("10.1.0.2",)),
        ("ip route add default scope global via 10.1.0.2 dev ann-eth0 table 1", ("10.1.0.1",)),
    ],
)
def test_only_the_main_routing_table_counts(read, commands, next_hops):
    network = read(f"net.start(); net['ann'].cmd('{commands}')")
    assert network.host("ann").next_hops == next_hops
    assert noted(network, "policy routing (ann)") == commands.endswith("table 1")


@pytest.mark.parametrize(
    "command", ["ifconfig ann-eth0:1 10.5.0.1/24", "ip addr add dev ann-eth0 10.5.0.1/24"]
)
def test_a_further_address_is_kept(read, command):
    ann = read(f"net.start(); net['ann'].cmd('{command}')").host("ann")
    assert (ann.ip, ann.more_ips) == ("10.1.0.10", ("10.5.0.1/24",))


def test_miniedits_word_for_no_address_is_understood(read):
    network = read("net.addLink(net.addHost('eve', ip='no ip defined/8'), s1); net.start()")
    assert noted(network, "no IPv4 address of their own get one: eve (10.0.0.3)")


def test_a_second_link_with_no_address_draws_no_packets(read):
    network = read("net.addLink('ann', s2); net.addLink(s1, s2); net.start()")
    assert noted(network, "no IPv4 address of their own get one: ann-eth1 (")
    assert Subnets(network).why_not_covered("ann", "bob") is None


def test_a_route_that_linux_would_refuse_is_named(read):
    network = read("net.start(); net['ann'].cmd('ip route add 10.7.0.0/24 via 10.8.0.1')")
    assert noted(network, "the route of ann via 10.8.0.1 is left out")
    assert network.host("ann").next_hops == ("10.1.0.1",)


def test_interfaces_keep_their_names_which_need_version_3(read, tmp_path):
    network = read(
        'r = net.addHost("r"); net.addLink(r, s1, port1=3); net.addLink(r, s2, intfName1="wan")\n'
        'net.addLink(r, s2, port1=2, intfName2="up"); net.addLink(r, s1, intfName1="a;b")'
    )
    assert [host.interface for host in network.hosts] == [None, None, "r-eth3", "wan", None, None]
    assert noted(network, "cannot have the interface 'a;b'") and noted(network, "ports, not: up")
    assert "version: 2\n" in to_yaml(read("net.addLink(s1, s2)"))
    for good, bad, message in (
        ("version: 3", "version: 2", "interface: .*write `version: 3`"),
        ("interface: wan", "interface: r-eth3", "interface r-eth3 of r is given twice"),
        ("interface: wan", "interface: $(id)", "cannot name an interface"),
    ):
        with pytest.raises(InputError, match=message):
            written(tmp_path, "bad.yaml", to_yaml(network).replace(good, bad))


def test_a_mac_address_is_read_as_ifconfig_reads_it(read):
    macs = {"2:0:0:0:1:C": "02:00:00:00:01:0c", "0200000a0B0c": "02:00:00:0a:0b:0c"}
    macs |= {"0200:0000:0008": "02:00:00:00:00:08", "00000000b02": "00:00:00:00:b0:02"}
    network = read(
        f"for n, m in enumerate({[*macs]}): net.addLink(net.addHost(f'x{{n}}', mac=m), s1)"
    )
    assert [host.mac for host in network.hosts[2:]] == [*macs.values()]


@pytest.mark.parametrize(
    ("mac", "why"), [("3:0:0:0:0:1", "multicast"), ("0:0:0:0:0:0", "zeros"), ("2:0:1", "six bytes")]
)
def test_a_mac_address_is_refused_with_the_reason(read, mac, why):
    with pytest.raises(InputError, match=f"host cy: mac: .*not a host's MAC address .*{why}"):
        read(f"net.addLink(net.addHost('cy', mac={mac!r}), s1)")
