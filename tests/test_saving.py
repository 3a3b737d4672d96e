"""Every kind of file, saved in every way: the clean file's result, or a message with the cause."""

import gzip
import json
import re

import pytest
import yaml

from tests.support.samples import SAMPLES
from tests.support.saving import WAYS
from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.experiments.study import Effort
from traffic.experiments.study_file import read_study
from traffic.workloads.trace import read_trace
from traffic.workloads.workload_file import load_workload

NETWORK = """\
version: 1
links:
  - {ends: [Zürich, New York], capacity: 2.5M, delay: 1.5ms}
  - ends: [Zürich, '1']
    capacity: 8.25M
  - {ends: ['1', 'NO'], capacity: 5M}
hosts:
  - {name: zoë, switch: Zürich, trust_dscp: 'yes'}
  - {name: bob, switch: New York}
  - {name: eve, switch: 'NO'}
"""
WORKLOAD = """\
duration: 60.5s
warm_up: 10s
traffic:
  - {arrivals: 2.5/s, holding: 10s, rate: 1.5M, max_delay: 20ms, hotspots: {Zürich: 12.5%, NO: 5%}}
"""
STUDY = """\
title: Zürich and back
topology: clean.yaml
compare: [min-hop, {policy: none, strict_areas: yes}]
loads: [0.5, 1.5]
workload:
""" + re.sub("(?m)^(?=.)", "  ", WORKLOAD)


def sample(name, plain_name):
    return (SAMPLES / name).read_text(encoding="utf-8").replace(plain_name, "Zürich")


FILES = {
    "net.yaml": NETWORK,
    "net.json": json.dumps(yaml.safe_load(NETWORK), indent=1, ensure_ascii=False),
    "net.csv": "src,dst,bw,delay\nZürich,New York,2.5,1.5ms\nZürich,1,8.25,\n1,NO,5,\n",
    "net.gml": sample("coast.gml", "Port Ann"),
    "net.graphml": sample("coast.graphml", "Port Ann"),
    "net.txt": sample("hills.txt", "Ash"),
    "net.xml": sample("hills.xml", "Ash"),
    "net.py": sample("campus.py", '"library"').replace("(Zürich", '("Zürich"'),
    "work.yaml": WORKLOAD,
    "study.yaml": STUDY,
    "calls.csv": "time,src,dst,rate,duration\n0.5,Zürich,New York,1.5M,10\n2,NO,Zürich,200k,0.25\n",
}
YAML = [name for name in FILES if name.endswith(".yaml")]
CSV = [name for name in FILES if name.endswith(".csv")]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "clean.yaml").write_text(NETWORK, encoding="utf-8")
    network = load_topology("clean.yaml", tmp_path)

    def read(name, content=None):
        content = FILES[name] if content is None else content
        (path := tmp_path / name).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        if name == "calls.csv":
            return list(read_trace(path, network))
        if name == "work.yaml":
            return load_workload(str(path), network)
        if name == "study.yaml":
            study = read_study(path, Effort(False, None))
            return study.title, study.sweeps[0].trials
        if name == "net.py":
            return load_topology(custom=str(path), topo="campus")
        return load_topology(str(path))

    return read


@pytest.fixture
def same(read):
    def same(name, content):
        assert content not in (FILES[name], FILES[name].encode())
        return read(name, content) == read(name)

    return same


@pytest.mark.parametrize("name", FILES)
def test_encodings_line_ends_and_accents_change_nothing(read, name):
    clean = read(name)
    assert [way for way, save in WAYS.items() if read(name, save(FILES[name])) != clean] == []


@pytest.mark.parametrize("name", sorted(FILES.keys() - {"net.xml"}))
def test_a_code_page_is_not_guessed(read, name):
    line = FILES[name].partition("ü")[0].count("\n") + 1
    with pytest.raises(InputError, match=f"{name}, line {line}: not UTF-8 text: .* code page"):
        read(name, FILES[name].encode("cp1252"))


@pytest.mark.parametrize("name", ["net.gml", "net.py", *YAML])
def test_a_code_page_that_a_comment_declares_is_read(same, name):
    assert same(name, f"# coding: cp850\n{FILES[name]}".encode("cp850"))
    assert same(name, f"# coding: cp850\n{FILES[name]}".encode())


def test_a_code_page_that_xml_declares_is_read(same):
    assert same("net.xml", FILES["net.xml"].encode("latin-1"))


@pytest.mark.parametrize("name", YAML + CSV)
def test_a_code_page_does_no_harm_in_a_comment(same, name):
    assert same(name, "# Données d'été\n".encode("cp1252") + FILES[name].encode())


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("start", "cause"),
    [(b"PK\x03\x04", "a workbook"), (gzip.compress(b""), "compressed"), (rb"{\rtf1", "rich text")],
    ids=["xlsx", "gzip", "rtf"],
)
def test_what_is_not_plain_text_is_called_by_its_name(read, name, start, cause):
    with pytest.raises(InputError, match=f"{name}: this is {cause}"):
        read(name, start + FILES[name].encode())


@pytest.mark.parametrize("name", CSV)
@pytest.mark.parametrize("separator", ";\t|")
def test_other_separators_with_decimal_points_or_commas(same, name, separator):
    text = FILES[name].replace(",", separator)
    assert same(name, text)
    assert same(name, text.replace(".", ","))


@pytest.mark.parametrize("name", ["net.yaml", "net.json", "work.yaml", "net.gml", "net.txt"])
def test_decimal_commas(same, name):
    assert same(name, re.sub(r"(?<=\d)\.(?=\d)", ",", FILES[name]))


def test_decimal_commas_in_a_list_of_numbers_are_ambiguous(read, same):
    with pytest.raises(InputError, match="line 4: loads: some of these commas may mark decimals"):
        read("study.yaml", STUDY.replace("[0.5, 1.5]", "[1,5, 2,5]"))
    assert same("study.yaml", STUDY.replace("[0.5, 1.5]", "[0.5,1.5]"))
    assert same("study.yaml", STUDY.replace("[0.5, 1.5]", "\n- 0,5\n- 1,5"))


@pytest.mark.parametrize("name", CSV)
@pytest.mark.parametrize("title", ["Monday,,,\n,,,\n", "Made by,Ana\nOn,2030-01-31\n", "sep=,\n"])
def test_a_title_above_a_header_is_skipped(same, name, title):
    assert same(name, title + FILES[name])


@pytest.mark.parametrize("name", YAML)
def test_a_title_above_yaml_is_named(read, name):
    with pytest.raises(InputError, match=r"line 1: .*if it is a title, put # before it"):
        read(name, "Our lab\n\n" + FILES[name])


@pytest.mark.parametrize("name", CSV)
def test_empty_rows_are_skipped(same, name):
    assert same(name, FILES[name].replace("\n", '\n,,,\n\n"", "",""\n'))


@pytest.mark.parametrize("name", ["net.json", *YAML, *CSV])
def test_a_code_fence_from_a_readme_is_skipped(same, name):
    assert same(name, f"```text\n{FILES[name]}\n```\n")


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, r"[a-z_]+(?=\"?:)") for name in ("net.yaml", "net.json", "work.yaml")),
        ("study.yaml", r"[a-z_]+(?=:)"),
        *((name, r"\A.*") for name in CSV),
        ("net.gml", r"\b(graph|node|edge|id|source|target|label)\b"),
        ("net.graphml", r"(?<=[</])(node|edge)\b"),
        ("net.txt", r"NODES|LINKS|DEMANDS"),
    ],
)
def test_keys_may_be_in_any_letter_case(same, name, keys):
    assert same(name, re.sub(keys, lambda key: key[0].title(), FILES[name]))


@pytest.mark.parametrize("name", ["work.yaml", "calls.csv"])
def test_a_host_may_be_named_in_any_letter_case(same, name):
    assert same(name, FILES[name].replace("Zürich", "ZÜRICH").replace("NO", "no"))


@pytest.mark.parametrize("name", ["net.yaml", "net.csv"])
def test_one_switch_in_two_letter_cases_does_not_become_two(read, name):
    with pytest.raises(InputError, match="'Zürich' and 'zürich' differ only in letter case"):
        read(name, FILES[name].replace("Zürich", "zürich", 1))


def test_switches_that_are_listed_may_differ_only_in_case(read):
    network = read("net.yaml", "switches: [Hub, hub]\nlinks: [{ends: [Hub, hub], capacity: 1M}]")
    assert network.host("hub").name == "h2"
    with pytest.raises(InputError, match="'HUB' may be 'Hub' or 'hub'"):
        network.host("HUB")


def test_switches_called_1_and_no_need_no_quotes(same):
    assert same("net.yaml", NETWORK.replace("'", ""))


@pytest.mark.parametrize(
    ("name", "key", "slip"),
    [
        ("net.yaml", "delay", "dealy"),
        ("net.json", "hosts", "host"),
        ("net.csv", "delay", "dealy"),
        ("net.gml", "edge", "egde"),
        ("net.graphml", "edge", "egde"),
        ("net.txt", "DEMANDS", "DEMAND"),
        ("net.xml", "demands", "demnads"),
        ("work.yaml", "max_delay", "maxdelay"),
        ("study.yaml", "loads", "load"),
        ("calls.csv", "duration", "duraton"),
    ],
)
def test_a_misspelt_key_gets_a_suggestion(read, name, key, slip):
    with pytest.raises(InputError, match=rf"{name}, line \d+: .*'{slip}': did you mean '{key}'"):
        read(name, re.sub(rf'\b{key}\b(?!">|"><)', slip, FILES[name]))


def test_a_link_that_may_be_commented_out_is_not_given_a_new_switch(read):
    with pytest.raises(InputError, match="line 3: '#Zürich' may be a name or a comment"):
        read("net.csv", FILES["net.csv"].replace("Zürich,1", "#Zürich,1"))


def test_a_list_with_no_header_does_not_lose_its_first_link(read):
    with pytest.raises(InputError, match="no header was found"):
        read("net.csv", "A,B\nB,C\n")


def test_one_demand_under_two_names_is_not_added_up(read):
    twice = WORKLOAD.replace("hotspots: {Zürich: 12.5%, NO: 5%}", "demands: {bob: {eve: 1, NO: 2}}")
    with pytest.raises(InputError, match="bob to eve is given twice"):
        read("work.yaml", twice)
