"""What is said of hosts that use NAT or VLANs. The kernel and the tools are stand-ins."""

import json
import struct
from contextlib import nullcontext
from ipaddress import IPv4Address

import pytest

from topologies.ports import neighbours, netlink, shapers
from topologies.system import linux

PORT = {"ifname": "s1-eth1", "link_netnsid": 0, "link_index": 2}
MASQUERADE = "-A POSTROUTING -s 10.0.0.0/8 -j MASQUERADE"


def attribute(kind, value):
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def link(index, name, kind):
    """As linux/if_link.h lays it out: the MAC address, the name, and the nested kind."""
    found = attribute(1, bytes([2, 0, 0, 0, 0, index])) + attribute(3, name + b"\0")
    found += attribute(18, attribute(1, kind + b"\0"))
    return bytes(16) + struct.pack("=4xi8x", index) + found


def address(index, ip):
    fields = struct.pack("=BBxBi", 2, 24, 0, index)
    return bytes(16) + fields + attribute(2, IPv4Address(ip).packed)


@pytest.fixture
def find(tmp_path, monkeypatch):
    def found(port=PORT, second=b"veth", rules="", addresses=("10.0.0.1", "10.5.0.1")):
        outputs = {"ip": json.dumps([port]), "lsns": "0 4242", "iptables-save": rules}
        for tool, output in outputs.items():
            (tmp_path / tool).write_text(f"#!/bin/sh\necho '{output}'\n")
            (tmp_path / tool).chmod(0o755)
        dumps = {
            18: [link(2, b"h1-eth0", b"veth"), link(3, b"h1-other", second)],
            22: [address(index, ip) for index, ip in enumerate(addresses, 2)],
        }
        monkeypatch.setattr(netlink, "replies", lambda _, question: dumps.get(question[4], []))
        neighbours._translates.cache_clear()
        return neighbours.find_neighbours(["s1-eth1"])

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(netlink, "connect", nullcontext)
    monkeypatch.setattr(linux, "in_network_at", nullcontext)
    monkeypatch.setattr(shapers, "read_shaping", lambda _: {})
    return found


def test_a_host_that_only_routes_or_filters_gets_no_message(find):
    found = find(rules="-A FORWARD -j DROP")
    assert (found.neighbours["s1-eth1"].host.name, found.unsupported) == ("h1", [])


@pytest.mark.parametrize("rules", [MASQUERADE, "-j SNAT --to 10.5.0.1", "-j DNAT --to 10.0.0.2"])
def test_a_host_that_translates_addresses_is_named(find, rules):
    (message,) = find(rules=rules).unsupported
    assert message.startswith("NAT is not supported: h1 ")


def test_so_is_the_nat_of_mn_which_has_no_namespace(find):
    (message,) = find(port={"ifname": "s1-eth1", "link": "nat0-eth0"}).unsupported
    assert message.startswith("NAT is not supported: nat0 ")


def test_a_host_with_a_vlan_interface_is_named(find):
    (message,) = find(second=b"vlan").unsupported
    assert message.startswith("VLANs are not supported") and " h1" in message


def test_a_host_with_no_address_is_found_by_its_mac_address(find):
    assert find(addresses=()) == ({}, {"s1-eth1": "02:00:00:00:00:02"}, [])
