import pytest

from tests.support.cli import qoslab
from tests.support.samples import SAMPLES, altered, noted, sample
from topologies.errors import InputError
from topologies.model import Demand
from topologies.reader import load_topology


def test_a_link_has_what_is_installed_or_else_the_largest_module():
    hills = sample("hills.txt")
    assert [link.capacity_bps / 1e6 for link in hills.links] == [400, 400, 100]
    assert hills.link("Ash", "Birch").delay_ms == 1.001
    assert noted(hills, "1 link with nothing installed, given the largest module on offer: 400 M")


def test_demands_are_between_the_nodes_hosts():
    hills = sample("hills.txt")
    assert hills.demands == (
        Demand("h1", "h3", 200_000_000),
        Demand("h1", "h2", 200_000_000),
        Demand("h3", "h1", 50_500_000),
    )
    assert noted(hills, "are dropped: 1")


def test_both_formats_give_the_same_topology():
    assert sample("hills.xml") == sample("hills.txt")


@pytest.mark.parametrize(
    ("name", "good", "pixels"),
    [("hills.txt", "12.00 51.00", "412 51"), ("hills.xml", "geographical", "pixel")],
)
def test_pixels_give_no_delay(tmp_path, name, good, pixels):
    hills = load_topology(altered(tmp_path, name, good, pixels))
    assert ({link.delay_ms for link in hills.links}, hills.places) == ({0}, ())
    assert noted(hills, "3 links with no delay and no coordinates, given 0 ms")


@pytest.mark.parametrize(
    ("name", "good", "bad", "message"),
    [
        ("hills.txt", "L1 ( Ash Birch )", "L1 ( Ash Brich )", "15: unknown node .*mean 'Birch'"),
        ("hills.txt", "D3 ( Cedar Ash )", "D3 ( Ceder Ash )", "23: unknown node .*mean 'Cedar'"),
        ("hills.txt", "0.00 0.00 0.00 ( )", "", "17: not an entry of LINKS: write it like L1"),
        ("hills.txt", "50.50", "50,500", "23: DEMANDS: .* decimals or thousands"),
        ("hills.txt", "50.50", "-5", "23: DEMANDS: a rate cannot be negative"),
        ("hills.txt", "\nDEMANDS (", "\nDEMANDS", "20: expected a section to begin"),
        ("hills.txt", "  )\n)", "  )", "27: ADMISSIBLE_PATHS never ends"),
        ("hills.xml", "<y>51</y>", "", "8: this coordinates has no y"),
        ("hills.xml", ">50.5<", ">lots<", "32: demandValue: 'lots' is not a number"),
    ],
)
def test_a_mistake_is_reported_with_its_line(tmp_path, name, good, bad, message):
    with pytest.raises(InputError, match=rf"{name}, line {message}"):
        load_topology(altered(tmp_path, name, good, bad))


def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path):
    text = (SAMPLES / "hills.xml").read_text().replace("Ash", "Växjö")
    (tmp_path / "net.xml").write_bytes(text.encode("iso-8859-1"))
    assert load_topology("net.xml", tmp_path).switches[0] == "Växjö"


@pytest.mark.parametrize("name", ["hills.txt", "hills.xml"])
@pytest.mark.parametrize(
    ("unit", "factor"),
    [("BITSPERSEC", 1e-6), ("KBITPERSEC", 1e-3), ("GBITPERSEC", 1e3), ("KBYTESPERSEC", 8e-3)],
)
def test_the_declared_unit_applies_to_capacities_and_demands(tmp_path, name, unit, factor):
    read = load_topology(altered(tmp_path, name, "MBITPERSEC", unit))
    expected = sample(name).scaled(factor)
    assert (read.links, read.demands) == (expected.links, expected.demands)


def test_an_unknown_unit_is_named(tmp_path):
    read = load_topology(altered(tmp_path, "hills.xml", "MBITPERSEC", "ERLANG"))
    assert read.links == sample("hills.xml").links
    assert noted(read, "the file's unit, ERLANG, is not known")


def test_a_network_in_bits_admits_its_demands(tmp_path):
    ends = "<source>P</source><target>Q</target>"
    (tmp_path / "bits.xml").write_text(
        "<network><meta><unit>BITSPERSEC</unit></meta><networkStructure>"
        f'<nodes><node id="P"/><node id="Q"/></nodes><links><link>{ends}<preInstalledModule>'
        "<capacity>1.0E9</capacity></preInstalledModule></link></links></networkStructure><demands>"
        + f"<demand>{ends}<demandValue>2000000</demandValue></demand>" * 2
        + "</demands></network>"
    )
    assert load_topology("bits.xml", tmp_path).links[0].capacity_bps == 10**9
    assert "2 of 2" in qoslab("simulate", tmp_path / "bits.xml").stdout
