"""MiniEdit's files."""

import re

import pytest

from tests.support.samples import SAMPLES, altered, noted, sample, written
from topologies.errors import InputError
from topologies.reader import load_topology

OFFICE = (SAMPLES / "office.mn").read_text()


def test_a_drawing_is_the_network_that_miniedit_builds():
    office = sample("office.mn")
    (link,) = office.links
    assert (link.capacity_bps, link.delay_ms, link.loss) == (4_000_000, 3, 0.01)
    assert office.dpids == {"s1": 1, "s2": 0x1A}
    assert office.ports == {"s1": {"s2": 1, "desk": 2}, "s2": {"s1": 1, "h5": 2}}
    hosts = [(host.name, host.ip, host.capacity_bps) for host in office.hosts]
    assert hosts == [("desk", "10.1.0.77", None), ("h5", "10.1.0.5", 2_000_000)]
    assert not noted(office, "not used")


def test_an_option_that_is_not_used_is_named(tmp_path):
    path = altered(tmp_path, "office.mn", '"netflow": "0"', '"netflow": "1"')
    assert noted(load_topology(path), "netflow")


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ('"dest": "h5"', '"dest": "h55"', "line 11: .*unknown node 'h55': did you mean 'h5'"),
        ('"hostname": "desk"', '"hostname": "s1"', "line 6: .*two nodes are called 's1'"),
        ("10.1.0.0/16", "10.1/16", "line 2: application.ipBase: .*not an IPv4 network"),
        ('"bw": 4', '"bw": "fast"', "link s1 - s2: bw: 'fast' is not a rate"),
    ],
)
def test_a_mistake_is_named(tmp_path, good, bad, message):
    with pytest.raises(InputError, match=message):
        load_topology(altered(tmp_path, "office.mn", good, bad))


@pytest.mark.parametrize(("given", "prefix"), [("10.1.0.77", 8), ("10.1.0.77/24", 24)])
def test_an_address_without_a_prefix_length_gets_mininets(tmp_path, given, prefix):
    text = re.sub(r'"10\.1\.0\.77[^"]*"', f'"{given}", "defaultRoute": "10.1.0.1"', OFFICE)
    assert [host.prefix for host in written(tmp_path, "a.mn", text).hosts] == [prefix, 8]
