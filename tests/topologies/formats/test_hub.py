import sys

import pytest

from topologies.errors import InputError
from topologies.reader import load_topology


def test_without_the_package_the_way_to_it_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "topohub", None)
    with pytest.raises(InputError, match="pip install topohub"):
        load_topology("topohub:sndlib/polska")


@pytest.mark.parametrize("name", ["topohub:sndlib/polska", "topohub:Polska"])
def test_a_network_comes_with_its_lengths_and_demands(name):
    pytest.importorskip("topohub")
    polska = load_topology(name, capacity="622M")
    assert (len(polska.switches), len(polska.links), len(polska.demands)) == (12, 18, 66)
    link = polska.link("Gdansk", "Warsaw")
    assert (link.capacity_bps, link.delay_ms) == (622_000_000, 1.37)


@pytest.mark.parametrize(("name", "switches"), [("backbone/africa", 403), ("gabriel/25/0", 25)])
def test_unnamed_nodes_and_places_on_no_map_are_taken(name, switches):
    pytest.importorskip("topohub")
    topology = load_topology(f"topohub:{name}")
    assert len(set(topology.switches)) == switches
    assert all(link.delay_ms for link in topology.links)


@pytest.mark.parametrize(
    ("name", "message"),
    [("abilene", "sndlib/abilene, topozoo/Abilene"), ("sndlib/polsak", "mean 'sndlib/polska'")],
)
def test_an_unclear_name_gets_the_choices(name, message):
    pytest.importorskip("topohub")
    with pytest.raises(InputError, match=message):
        load_topology(f"topohub:{name}")


def test_lengths_between_pixels_give_no_delay():
    pytest.importorskip("topohub")
    assert {link.delay_ms for link in load_topology("topohub:sndlib/norway").links} == {0}
