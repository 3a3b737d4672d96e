import pytest
from msgspec.structs import replace

from topologies.errors import InputError
from topologies.model import Host, Link, Topology

NET = Topology(
    "net",
    ("A", "B", "C", "D", "alone"),
    (Link(("A", "B"), 100, area=7), Link(("B", "C"), 100, area=2), Link(("C", "D"), 100)),
    (
        Host.numbered(1, "alice", "A", None),
        Host.numbered(2, "ann", "A", None),
        Host.numbered(256, "carol", "C", 50),
    ),
)


def test_a_switchs_home_is_its_lowest_area_outside_the_backbone():
    assert NET.home_of == {"A": 7, "B": 2, "C": 2, "D": 0, "alone": 0}


def test_a_border_switch_is_in_every_area_that_it_touches():
    members = {area: NET.switches_in(area) for area in NET.areas}
    assert members == {0: ["C", "D", "alone"], 2: ["B", "C"], 7: ["A", "B"]}


def test_there_is_a_backbone_even_with_no_link_in_it():
    assert replace(NET, links=NET.links[:2]).areas == (0, 2, 7)


def test_only_a_host_link_with_a_capacity_is_booked_and_by_the_hosts_broker():
    assert NET.limited_links == (*NET.links, Link(("C", "carol"), 50, area=2))


def test_the_reservable_rate_loses_nothing_to_floating_point():
    assert replace(NET, reservable=0.29).reservable_bps(NET.links[0]) == 29


def test_ports_are_numbered_from_one_with_hosts_first():
    assert NET.ports["A"] == {"alice": 1, "ann": 2, "B": 3}


def test_a_host_is_found_by_name_address_or_switch():
    found = [NET.host(alias).name for alias in ("ann", "10.0.1.0", "A")]
    assert found == ["ann", "carol", "alice"]
    assert NET.host("carol").mac == "02:00:0a:00:01:00"


def test_a_link_is_found_from_either_end():
    assert NET.link("A", "B") == NET.link("B", "A") == NET.links[0]


@pytest.mark.parametrize(
    ("find", "names", "message"),
    [
        (NET.host, ["Alise"], "did you mean 'alice'"),
        (NET.host, ["B"], "switch 'B' has no host: add one"),
        (NET.link, ["A", "b"], "did you mean 'B'"),
        (NET.link, ["A", "D"], "A has links to B$"),
    ],
)
def test_a_failed_lookup_says_what_there_is(find, names, message):
    with pytest.raises(InputError, match=message):
        find(*names)


def test_the_fingerprint_follows_the_network_and_not_its_title():
    assert replace(NET, name="other", notes=("note",)).fingerprint == NET.fingerprint
    for change in ({"reservable": 0.5}, {"links": NET.links[1:]}, {"hosts": NET.hosts[1:]}):
        assert replace(NET, **change).fingerprint != NET.fingerprint


def test_an_unknown_area_is_refused_with_those_there_are():
    NET.check_area(7)
    with pytest.raises(InputError, match="there is no area 3: choose from 0, 2, 7"):
        NET.check_area(3)


def test_a_network_with_no_host_yet_offers_no_empty_choice():
    with pytest.raises(InputError, match="unknown host 'h1': none is known yet"):
        Topology("learnt", (), (), ()).host("h1")
