import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.samples import check_round_trip, published, sample
from topologies.export import to_yaml
from topologies.model import Host, Link, Topology
from topologies.reader import load_topology


@pytest.mark.parametrize(
    "given",
    [
        *({"name": name} for name in ("hbb-example", "ran", "waxman:20", "coast.gml")),
        {"name": "hills.xml", "scale": "7M", "areas": 2},
        {"name": None, "custom": "campus.py"},
        {"name": None, "topo": "minimal"},
    ],
    ids=str,
)
def test_an_export_reads_back_the_same(tmp_path, given):
    check_round_trip(tmp_path, sample(**given))


def test_a_published_network_reads_back_the_same(tmp_path):
    check_round_trip(tmp_path, load_topology(published("Interoute.gml"), areas=5))


NAMES = st.sampled_from(["null", "~", "NO", "010", "a: b", "# x", "'", "- {", "<<"]) | st.text(
    st.characters(categories=["Lu", "Nd", "P", "Sm", "So"], max_codepoint=0x17F), min_size=1
)


@settings(deadline=None)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True), st.integers(1, 2**64 - 2))
def test_any_names_and_ids_read_back_the_same(tmp_path_factory, names, dpid):
    a, b, host = names
    link = Link((a, b), 999, 0.00001, 0.00001, 7, 0.0)
    hosts = (Host(host, b, "10.9.0.1", 1_234_567, True, 4, "12:00:00:00:00:01"),)
    topology = Topology(a, (a, b), (link,), hosts, 0.333, given_dpids=(dpid, dpid + 1))
    check_round_trip(tmp_path_factory.mktemp("export"), topology)


def test_what_was_assumed_is_kept_as_comments():
    assert "# repeated names are numbered: Port Ann-2\n" in to_yaml(sample("coast.gml"))
