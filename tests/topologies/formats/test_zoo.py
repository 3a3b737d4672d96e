import networkx as nx
import pytest

from tests.support.samples import SAMPLES, altered, noted, sample, written
from topologies.errors import InputError
from topologies.formats import tree
from topologies.model import Link
from topologies.reader import load_topology
from topologies.sketch import sketch
from topologies.sketch.quantities import speed_in


def test_an_awkward_network_is_read_and_each_assumption_noted():
    coast = sample("coast.gml")
    assert coast.name == "Coast"
    assert coast.switches == ("Port Ann", "Bay & Dunes", "Port Ann-2", "3", "Mühle")
    assert coast.links == (
        Link(("Port Ann", "Bay & Dunes"), 200_000_000, 5.004),  # 9 degrees are 1,001 km
        Link(("Bay & Dunes", "Port Ann-2"), 622_080_000, 1.001),
        Link(("Port Ann-2", "3"), 155_000_000, 5.004),
    )
    for words in (
        '"45 Mbps DS-3" as 45 Mbit/s',
        "1 node with no name, called by id: 3",
        "repeated names are numbered: Port Ann-2",
        "1 self-loop dropped, at Port Ann-2",
        "1 link with no speed, given 155 Mbit/s, the median",
        "3 delays from coordinates",
        "1 link with no delay and no coordinates, given 5.004 ms",
        "capacities added: Port Ann - Bay & Dunes",
        "in 2 parts",
    ):
        assert noted(coast, words), words


def test_areas_are_read_zero_is_no_speed_and_a_slip_is_named(tmp_path):
    text = """graph [ node [ id 0 ] node [ id 1 ] node [ id 2 ]
      edge [ source 0 target 1 LinkSpeedRaw 0.0 cost 3 ]
      edge [ source 1 target 2 capacty "5M" area 2 ] ]"""
    network = written(tmp_path, "net.gml", text)
    assert [link.area for link in network.links] == [0, 2]
    assert noted(network, "2 links with no speed") and not noted(network, "cost")
    assert noted(network, "'capacty' is not read: did you mean 'capacity'?")


def test_both_formats_give_the_same_topology():
    assert sample("coast.graphml") == sample("coast.gml")


def test_a_capacity_is_given_only_to_links_without_one():
    rates = [link.capacity_bps for link in sample("coast.gml", capacity="7M").links]
    assert rates == [200_000_000, 622_080_000, 7_000_000]


@pytest.mark.parametrize("name", ["coast.gml", "coast.graphml", "hills.txt", "hills.xml"])
def test_the_format_is_told_by_the_content_however_it_was_saved(tmp_path, name):
    text = (SAMPLES / name).read_text(encoding="utf-8").replace("\n", "\r\n")
    (tmp_path / "download").write_bytes(text.encode("utf-16"))
    assert load_topology("download", tmp_path).links == sample(name).links


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
def test_a_directed_graph_from_networkx_has_its_directions_paired(tmp_path, write):
    graph = nx.DiGraph()
    graph.add_edge("Łódź", "B", capacity_mbps=10, latency="2ms")
    graph.add_edge("B", "Łódź", capacity_mbps=8, latency="1ms")
    graph.add_edge("B", "C", bandwidth="1G", loss="1%")
    write(graph, tmp_path / "net")
    topology = load_topology("net", tmp_path)
    assert topology.links == (Link(("Łódź", "B"), 8_000_000, 2), Link(("B", "C"), 10**9, 0, 0.01))
    assert noted(topology, "listed by direction")


def test_a_numbered_name_does_not_take_one_that_is_in_use(tmp_path):
    names = "A", "A", "A-2", "two\nlines", "x" * 300, "x" * 300
    nodes = "".join(f'node [ id {n} label "{name}" ]' for n, name in enumerate(names))
    topology = written(tmp_path, "n.gml", f"graph [ {nodes} ]")
    assert topology.switches == ("A", "A-3", "A-2", "two lines", "x" * 200, "x" * 194 + "-2")


@pytest.mark.parametrize(
    ("label", "mbps"),
    [
        ("2.5 Gbps", 2500),
        ("2,5 Gbit/s", 2500),
        ("<10Gb/s", 10_000),
        ("34-155 Mbps", 34),
        ("2x10GE", 20_000),
        ("512 kbps", 0.512),
        ("OC-192c", 9953.28),
        ("2 x STM-1", 311.04),
        ("DS-3", 44.736),
        ("Leased E1", 2.048),
        ("Gigabit Ethernet", 1000),
        ("Light Blue", None),
        ("120 km", None),
        ("Route1", None),
        ("1,000 Mbps", None),
    ],
)
def test_speeds_in_labels(label, mbps):
    assert speed_in(label) == (mbps and round(mbps * 10**6))


@pytest.mark.parametrize(
    ("name", "good", "bad", "message"),
    [
        ("coast.gml", "target 3", "target 33", "13: unknown node '33': did you mean '3'"),
        ("coast.gml", "id 3", "id 2", "7: node '2' is given twice"),
        ("coast.gml", "source 2 target 3", "source 2", "13: this edge has no target: add one"),
        ("coast.gml", "Latitude 1.8", "Latitude north", "6: Latitude: 'north' is not a number"),
        ("coast.gml", "155000000.0", "-1", "9: LinkSpeedRaw: a rate must be above zero"),
        ("coast.gml", 'LinkLabel "OC-12c"', "capacity 10", "11: capacity: .*capacity_mbps"),
        ("coast.gml", 'Green" ]\n]', 'Green" ]', "2: not valid GML: .*cut short"),
        ("coast.gml", 'Green" ]', "Green ]", "13: not valid GML: a quote is not closed"),
        ("coast.gml", 'label "None"', "label", "7: not valid GML: label has no value"),
        ("coast.gml", "]\n]", "]\n]]", "14: not valid GML: .*stray quote or bracket"),
        ("coast.gml", "]\n]", "]\n] graph [ ]", "14: a second graph"),
        ("coast.graphml", "Bay &amp;", "Bay &", "12: not valid XML: .*a bare &"),
        ("coast.graphml", 'key="g"', 'key="h"', "10: key 'h' is not declared"),
        ("coast.graphml", 'edge source="3" ', "edge ", "16: this edge has no source"),
        ("coast.graphml", "</graph>", "<hyperedge/></graph>", "21: hyperedges .* are not read"),
    ],
)
def test_a_mistake_is_reported_with_its_line(tmp_path, name, good, bad, message):
    with pytest.raises(InputError, match=rf"{name}, line {message}"):
        load_topology(altered(tmp_path, name, good, bad))


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
NODES = "".join(f"node [ id {n} ]" for n in range(sketch.MAX_SWITCHES + 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]><graphml>&e12;</graphml>', "remove the DOCTYPE"),
        ('<!DOCTYPE g [<!ENTITY e SYSTEM "net">]><graphml>&e;</graphml>', "remove the DOCTYPE"),
        ("<a>" * 100_000, "nested deeper than the limit of 50"),
        ("graph [ " * 100_000, "nested deeper than the limit of 50"),
        ("<graphml>" + "<a/>" * tree.MAX_ELEMENTS, "over the limit of 500,000 elements"),
        (f"graph [ {NODES} ]", "over the limit of 20,000 switches"),
        ("<html></html>", "expected GraphML's <graphml> or SNDlib's <network>, not <html>"),
        ("graph [ ]", "the network is empty"),
    ],
    ids=["entities", "outside entity", "deep XML", "deep GML", "wide", "large", "page", "empty"],
)
def test_a_file_beyond_the_limits_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        written(tmp_path, "net", text)


def test_a_doctype_that_declares_nothing_is_passed_over(tmp_path):
    path = altered(tmp_path, "coast.graphml", "?>", '?><!DOCTYPE graphml SYSTEM "graphml.dtd">')
    assert load_topology(path) == sample("coast.graphml")
