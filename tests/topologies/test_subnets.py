"""Subnets, routers and rates for each direction in a topology file."""

import re

import pytest

from tests.support.samples import check_round_trip, sample, written
from topologies.errors import InputError
from topologies.model import IpRoute
from topologies.subnets import Subnets

LINK = "links: [{ends: [a, b], capacity: 2M}]\n"


def with_hosts(folder, *hosts, head=LINK):
    lines = (f"  - {{name: h{n}, switch: a, {keys}}}\n" for n, keys in enumerate(hosts, 1))
    return written(folder, "net.yaml", f"{head}hosts:\n{''.join(lines)}")


def test_routers_get_the_routes_that_they_lack_and_a_note_says_so(tmp_path):
    network = sample("routed.yaml")
    assert network.host("r1-eth1").routes == (IpRoute("10.2.0.0/24", "10.9.0.2"),)
    notes = "\n".join(network.notes)
    assert "no host owns: 10.3.0.1, 192.168.4.1" in notes and "are added on r1, r2" in notes
    check_round_trip(tmp_path, network)


def test_prefix_lengths_alone_change_nothing(tmp_path):
    plain = with_hosts(tmp_path, "ip: 10.1.0.1", "ip: 10.2.0.1")
    assert with_hosts(tmp_path, "ip: 10.1.0.1/24", "ip: 10.2.0.1/24") == plain
    routed = with_hosts(tmp_path, "ip: 10.1.0.1/24, gateway: 10.1.0.9", "ip: 10.2.0.1/24")
    assert routed.fingerprint != plain.fingerprint


def test_both_rates_are_scaled_and_exported(tmp_path):
    head = "links: [{ends: [a, b], capacity: [8M, 1M]}]\n"
    network = with_hosts(tmp_path, "capacity: [2M, 4M]", head=head).scaled(0.5)
    assert [k.capacity_bps for k in network.limited_arcs.values()] == [4e6, 5e5, 1e6, 2e6]
    check_round_trip(tmp_path, network)


def test_a_routing_loop_is_named(tmp_path):
    hosts = "ip: 10.1.0.1/24, gateway: 10.1.0.2", "ip: 10.1.0.2/24, gateway: 10.1.0.1"
    network = with_hosts(tmp_path, *hosts, "ip: 10.2.0.1/24")
    assert "form a loop at h1" in Subnets(network).why_not_covered("h1", "h3")


def test_a_router_between_two_switches_joins_their_parts(tmp_path):
    text = """
    switches: [a, b]
    hosts:
      - {name: r, switch: a, ip: 10.1.0.1/24, router: yes}
      - {name: r-b, switch: b, ip: 10.2.0.1/24, node: r}
    """
    assert not any("parts" in note for note in written(tmp_path, "net.yaml", text).notes)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("ip: 10.1.0.2, gateway: 10.1.0.1", "write its `ip` like 10.1.0.10/24"),
        ("ip: 10.1.0.2/24, gateway: 10.1.0.2", "the host's own address"),
        ("ip: 10.1.0.2/24, node: h2", "'h2' is not the first link of a host that is listed above"),
        ("ip: 10.1.0.2/24, more_ips: [10.0.0.1]", "address 10.0.0.1 is given twice"),
        ("ip: 10.1.0.2/24, routes: [{to: lab}]", "'lab' is not an IPv4 subnet"),
        ("ip: 10.1.0.2/24, gateway: 10.1.0.1, routes: [{to: 0.0.0.0/0}]", "a default route too"),
        ("ip: '2001:db8::1/64'", "IPv6 is not supported"),
        ("capacity: [1M, 2M, 3M]", "one for each direction"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, keys, words):
    with pytest.raises(InputError, match=f"line 4.*{re.escape(words)}"):
        with_hosts(tmp_path, "ip: 10.0.0.1", keys)


@pytest.mark.parametrize("keys", ["ip: 10.1.0.2/24, gateway: 10.1.0.1", "capacity: [1M, 2M]"])
def test_version_1_has_none_of_this(tmp_path, keys):
    with pytest.raises(InputError, match="write `version: 2`"):
        with_hosts(tmp_path, keys, head=f"version: 1\n{LINK}")
