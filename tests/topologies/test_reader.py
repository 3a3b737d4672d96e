import json
import re

import pytest

from topologies.errors import InputError
from topologies.model import MAX_AREAS, Host, Link, Topology
from topologies.reader import load_topology

GOOD = """\
version: 1
name: line
reservable: 80%
switches: [Zürich, New York, C]
links:
  - {ends: [Zürich, New York], capacity: 8M, delay: 1ms, loss: 0.1%, area: 1}
  - ends: [New York, C]
    capacity: 5M
hosts:
  - {name: alice, switch: Zürich}
  - {name: bob, switch: C, capacity: 2M}
"""
MEANT = Topology(
    "line",
    ("Zürich", "New York", "C"),
    (Link(("Zürich", "New York"), 8_000_000, 1.0, 0.001, 1), Link(("New York", "C"), 5_000_000)),
    (Host("alice", "Zürich", "10.0.0.1"), Host("bob", "C", "10.0.0.2", 2_000_000)),
    0.8,
)


@pytest.fixture
def load(tmp_path):
    def load(content):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "net.yaml").write_bytes(data)
        return load_topology("net.yaml", relative_to=tmp_path)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be")],
)
def test_a_file_reads_the_same_however_an_editor_saved_it(load, mark, encoding, newline):
    assert load((mark + GOOD.replace("\n", newline)).encode(encoding)) == MEANT


def test_no_break_spaces_from_a_web_page_count_as_spaces(load):
    assert load(GOOD.replace(" ", "\xa0")) == MEANT


@pytest.mark.parametrize("style", [{"indent": "\t"}, {"separators": (",", ":")}])
def test_json_is_read_with_its_tabs_escapes_and_nulls(load, style):
    link = {"ends": ["Zürich", "🚀"], "capacity": "8M", "area": 2, "delay": None}
    topology = load(json.dumps({"version": 1, "links": [link]}, **style))
    assert topology.links == (Link(("Zürich", "🚀"), 8_000_000, area=2),)


@pytest.mark.parametrize("name", ["NO", "on", "1", "010", "1.10", "2024-01-01"])
def test_a_switch_keeps_the_name_that_was_typed(load, name):
    topology = load(
        f"links: [{{ends: [{name}, B], capacity: 1M}}]\nhosts: [{{name: x, switch: {name}}}]"
    )
    assert topology.switches == (name, "B")
    assert topology.host(name).name == "x"


def test_what_is_left_out_is_assumed_and_noted(load):
    topology = load("links: [{ends: [A, B], capacity: 1M}]")
    assert (topology.name, topology.reservable, topology.areas) == ("net", 0.9, (0,))
    assert [(host.name, host.switch) for host in topology.hosts] == [("h1", "A"), ("h2", "B")]
    hosts, reservable = topology.notes
    assert "each switch has one" in hosts
    assert "90%" in reservable


def test_default_hosts_do_not_take_a_switchs_name(load):
    topology = load("links: [{ends: [h2, hh1], capacity: 1M}]")
    assert not {host.name for host in topology.hosts} & {"h2", "hh1"}


def test_a_network_in_parts_is_noted(load):
    (note,) = load(GOOD.replace("New York, C]\nlinks", "New York, C, D]\nlinks")).notes
    assert "in 2 parts" in note


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("version: 1", "version: 4\nnovel: 1", "1: version: .*upgrade qoslab"),
        ("name: line", "name: line\nname: again", "3: 'name' is given twice: remove one"),
        ("name: line", "name: [a, b]", "2: name: expected a single value"),
        ("name: line", "name: a\u200bb", r"2: name: .*printable.*'a\\u200bb'"),
        ("name: line", "name: li\x1bne", r"2: .*U\+001B: remove it"),
        ("80%", "0.8", "3: reservable: .*like 90%"),
        ("80%", "80%,", "3: reservable: .*stray comma"),
        ("York, C]\nlinks", "York, C, C]\nlinks", r"4: switches\[3\]: .*twice: remove or rename"),
        ("[Zürich, New York, C]", "A, B", r"4: switches: expected a list, written \[a, b\]"),
        ("links:", "link:", "5: unknown key 'link': did you mean 'links'"),
        ("8M", "8", r"6: links\[0\].capacity: '8' has no unit.*like 2M"),
        ("1ms", "1", r"6: links\[0\].delay: .*like 20ms"),
        ("0.1%", "200%", r"6: links\[0\].loss: .*from 0% to 100%"),
        ("area: 1", "area: -1", r"6: links\[0\].area: expected a whole number from 0"),
        ("area: 1}", "area: 1", "7: not valid YAML .*from line 6"),
        ("[New York, C]", "[New Yrok, C]", r"7: links\[1\].ends\[0\]: .*mean 'New York'"),
        ("[New York, C]", "[C, C]", r"7: links\[1\].ends: .*two different switches"),
        ("[New York, C]", "[C]", r"7: links\[1\].ends: .*write \[A, B\]"),
        ("[New York, C]", "[New York, Zürich]", r"7: links\[1\]: .*joined twice.*keep one"),
        ("capacity: 5M", "capacity:", r"7: links\[1\]: 'capacity' is missing: add it"),
        ("capacity: 5M", "capcity: 5M", r"8: links\[1\]: .*did you mean 'capacity'"),
        ("    capacity: 5M", "\tcapacity: 5M", "8: not valid YAML .*with spaces"),
        ("name: bob", "name: alice", r"11: hosts\[1\].name: .*rename one"),
        ("name: bob", "name: C", r"11: hosts\[1\].name: .*rename one"),
        ("switch: C", "switch: Q", r"11: hosts\[1\].switch: .*choose from Zürich, New York, C"),
    ],
)
def test_a_mistake_is_reported_with_file_line_field_and_way_out(load, good, bad, message):
    assert GOOD.count(good) == 1
    with pytest.raises(InputError, match=rf"net\.yaml, line {message}"):
        load(GOOD.replace(good, bad))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing yet\n", "the file is empty"),
        ("just words", "line 1: expected `key: value` pairs"),
        ("links: []", "line 1: links: the network is empty: add a link"),
        ("switches: [A]\nlinks: []\nhosts: []", "line 3: hosts: no host is listed"),
        (GOOD.encode("cp1252"), "line 4: not UTF-8 text: save it as UTF-8"),
        (b"PK\x03\x04\x00\x00", "this is a workbook, document or archive"),
        ("[" * 900, "nested too deeply"),
    ],
    ids=["empty", "prose", "no links", "no hosts", "code page", "zip", "deep"],
)
def test_a_file_that_is_no_topology_is_named_with_the_cause(load, content, message):
    with pytest.raises(InputError, match=rf"net\.yaml.*{re.escape(message)}"):
        load(content)


def test_the_backbone_counts_towards_the_limit_on_areas(load):
    rows = [f"- {{ends: [hub, s{n}], capacity: 1M, area: {n + 1}}}\n" for n in range(MAX_AREAS)]
    assert len(load("links:\n" + "".join(rows[:-1])).areas) == MAX_AREAS
    with pytest.raises(InputError, match="areas: merge some"):
        load("links:\n" + "".join(rows))


@pytest.mark.parametrize(
    ("name", "message"),
    [("hbb-exmaple", "did you mean 'hbb-example'"), (".", "cannot be read"), ("x" * 300, "xxx")],
    ids=["misspelt", "folder", "too long"],
)
def test_a_name_that_leads_to_no_file_gets_a_message(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        load_topology(name, relative_to=tmp_path)


@pytest.mark.parametrize(
    ("name", "switches", "links", "areas", "capacities_mbps"),
    [("hbb-example", 12, 18, 3, {1, 4, 6, 8}), ("mci", 19, 33, 4, {4, 5, 7})],
)
def test_built_in_networks_match_their_sources(name, switches, links, areas, capacities_mbps):
    topology = load_topology(name)
    assert len(topology.switches) == len(topology.hosts) == switches
    assert (len(topology.links), len(topology.areas)) == (links, areas)
    assert {link.capacity_bps / 1e6 for link in topology.links} == capacities_mbps
