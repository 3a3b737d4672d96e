"""Loads a topology: a built-in by its name, or a file in our YAML or JSON format."""

import os
from pathlib import Path

import networkx as nx
from msgspec.structs import replace

from topologies.document import Value, read_document
from topologies.errors import InputError, suggest
from topologies.generators import GENERATORS, generate
from topologies.model import MAX_AREAS, Host, Link, Topology, default_hosts
from topologies.units import parse_ms, parse_rate, parse_share

FORMAT_VERSION = 1
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.yaml"))}


def load_topology(name: str, relative_to: Path = Path()) -> Topology:
    path = BUILT_IN.get(name, relative_to / name)
    if name.partition(":")[0] in GENERATORS and not os.path.isfile(path):  # noqa: PTH113
        return generate(name)
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        examples = (example.partition(",")[0] for *_, example in GENERATORS.values())
        raise InputError(
            f"{name!r} is no file and no built-in topology: {suggest(name, [*BUILT_IN, *examples])}"
        )
    document = read_document(path, FORMAT_VERSION)
    keys = "version", "name", "reservable", "queues", "switches", "links", "hosts"
    fields = document.fields([], keys)
    if "links" not in fields and "switches" not in fields:
        raise document.error("'links' is missing: add it")

    declared = _switches(fields["switches"]) if "switches" in fields else None
    links = _links(fields["links"], declared) if "links" in fields else []
    switches = declared or list(dict.fromkeys(end for link in links for end in link.ends))
    if not switches:
        raise fields.get("links", document).error("the network is empty: add a link")

    notes = []
    if "hosts" in fields:
        hosts = _hosts(fields["hosts"], switches)
    else:
        hosts = default_hosts(switches)
        notes.append("no hosts are listed: each switch has one")
    if "reservable" in fields:
        reservable = fields["reservable"].parse(parse_share)
    else:
        reservable = 0.9
        notes.append("`reservable` is not given: 90% of each link can be reserved")
    graph: nx.Graph[str] = nx.Graph([link.ends for link in links])
    graph.add_nodes_from(switches)
    if (parts := nx.number_connected_components(graph)) > 1:
        notes.append(f"the network is in {parts} parts that cannot reach each other")

    title = _name(fields["name"]) if "name" in fields else path.stem
    queues = fields["queues"].choice(["priority", "wrr"]) if "queues" in fields else "priority"
    parts_of_it = tuple(switches), tuple(links), tuple(hosts)
    return Topology(title, *parts_of_it, reservable, tuple(notes), queues)


def _name(value: Value) -> str:
    name = value.text()
    if not name or len(name) > 200 or not name.isprintable():
        raise value.error(f"a name is 1 to 200 printable characters, not {name[:200]!r}")
    return name


def _switches(value: Value) -> list[str]:
    names: dict[str, None] = {}
    for item in value.items():
        if (name := _name(item)) in names:
            raise item.error(f"switch {name!r} is listed twice: remove or rename one")
        names[name] = None
    return list(names)


def _switch(value: Value, known: list[str] | None) -> str:
    name = _name(value)
    if known and name not in known:
        raise value.error(f"unknown switch {name!r}: {suggest(name, known)}")
    return name


def _links(value: Value, declared: list[str] | None) -> list[Link]:
    links: dict[frozenset[str], Link] = {}
    areas = {0}
    for item in value.items():
        fields = item.fields(["ends", "capacity"], ["delay", "loss", "area", "buffer"])
        ends = [_switch(end, declared) for end in fields["ends"].items()]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise fields["ends"].error("a link joins two different switches: write [A, B]")
        if frozenset(ends) in links:
            raise item.error(
                f"{ends[0]} and {ends[1]} are joined twice: a link runs both ways, "
                "so keep one and give it the whole capacity"
            )
        link = links[frozenset(ends)] = Link(
            (ends[0], ends[1]),
            fields["capacity"].parse(parse_rate),
            fields["delay"].parse(parse_ms) if "delay" in fields else 0.0,
            fields["loss"].parse(parse_share) if "loss" in fields else 0.0,
            fields["area"].integer(0, 2**32 - 1) if "area" in fields else 0,
            fields["buffer"].parse(parse_ms) if "buffer" in fields else None,
        )
        areas.add(link.area)
        if len(areas) > MAX_AREAS:
            raise item.error(f"a network has at most {MAX_AREAS} areas: merge some")
    return list(links.values())


def _hosts(value: Value, switches: list[str]) -> list[Host]:
    hosts: list[Host] = []
    taken = set(switches)
    for number, item in enumerate(value.items(), 1):
        fields = item.fields(["name", "switch"], ["capacity", "trust_dscp"])
        if (name := _name(fields["name"])) in taken:
            raise fields["name"].error(f"{name!r} already names a host or switch: rename one")
        taken.add(name)
        capacity_bps = fields["capacity"].parse(parse_rate) if "capacity" in fields else None
        host = Host.numbered(number, name, _switch(fields["switch"], switches), capacity_bps)
        trusted = "trust_dscp" in fields and fields["trust_dscp"].boolean()
        hosts.append(replace(host, trust_dscp=trusted))
    if not hosts:
        raise value.error("no host is listed: add some, or drop `hosts` for one on each switch")
    return hosts
