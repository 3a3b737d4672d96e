"""Files of the Topology Zoo and of SNDlib, as they are published."""

import pytest

from tests.support.samples import noted, published
from topologies.reader import load_topology

ZOO = {
    "Internetmci": (19, 33, "27 speeds read from labels"),
    "Abilene": (11, 14, '"OC-192c" as 9.95328 Gbit/s'),
    "Oxford": (20, 26, "Augusta-2"),
    "Geant2012": (40, 61, "22 links with no speed"),  # 21 with no label, and one "Lit Fibre"
    "Interoute": (110, 146, "2 self-loops dropped"),
    "DialtelecomCz": (193, 151, "in 56 parts"),
}
FILES = {f"{name}.gml": facts for name, facts in ZOO.items()} | {
    "Kdl.gml": (754, 895, "parallel links are merged"),
    "abilene.xml": (12, 15, "132 demands"),
    "polska.txt": (12, 18, "66 demands"),
}


@pytest.mark.parametrize("name", FILES)
def test_the_counts_are_right(name):
    topology, (switches, links, awkward) = load_topology(published(name)), FILES[name]
    assert (len(set(topology.switches)), len(topology.links)) == (switches, links)
    assert noted(topology, awkward)


@pytest.mark.parametrize("name", ZOO)
def test_both_of_the_zoos_formats_agree(name):
    assert load_topology(published(f"{name}.graphml")) == load_topology(published(f"{name}.gml"))


@pytest.mark.parametrize(
    ("name", "total_mbps"),
    [("Internetmci.gml", 4472), ("abilene.xml", 14 * 9920 + 2480), ("polska.txt", 18 * 622)],
)
def test_the_capacities_add_up(name, total_mbps):
    links = load_topology(published(name)).links
    assert sum(link.capacity_bps for link in links) == total_mbps * 10**6
