"""Mininet's `--custom FILE --topo NAME`. The file is Python, and is run as `mn` would run it."""

import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TypeVar

from mininet import topo as plain
from mininet.topolib import TorusTopo, TreeTopo
from mininet.util import splitArgs

from topologies.errors import InputError, parse_field, suggest
from topologies.files.text import read_text
from topologies.formats.addresses import MAX_PORT, fill_in_ips, parse_dpid, parse_ip, parse_mac
from topologies.formats.quantities import in_unit
from topologies.formats.sketch import Edge, Sketch, Vertex, few, some
from topologies.model import Host
from topologies.units import format_rate, parse_ms, parse_rate, parse_share

T = TypeVar("T")
_Options = dict[str, Any]

_STOCK = {
    "minimal": plain.MinimalTopo,
    "linear": plain.LinearTopo,
    "reversed": plain.SingleSwitchReversedTopo,
    "single": plain.SingleSwitchTopo,
    "tree": TreeTopo,
    "torus": TorusTopo,
}
_UNLIMITED_BPS = 10**9  # the most that TCLink shapes to
_READ = {
    *("node1", "node2", "port1", "port2", "bw", "delay", "loss"),
    *("isSwitch", "dpid", "ip", "mac"),
}


def read_mininet(custom: Path | None, topo: str | None, capacity_bps: int | None) -> Sketch:
    own = _run(custom) if custom else {}
    if topo is None and len(own) != 1:
        raise InputError(f"{custom} has several topologies: add --topo, and {suggest('', own)}")
    topo = next(iter(own)) if topo is None else topo
    where = f"{custom}, --topo {topo}" if custom else f"--topo {topo}"
    with _blaming(custom, where):
        name, args, keywords = splitArgs(topo)
        if name not in (known := _STOCK | own):
            raise InputError(f"{where}: no such topology: {suggest(name, known)}")
        built = known[name](*args, **keywords)
        if not isinstance(built, plain.Topo):
            raise InputError(
                f"{where}: this does not return a Topo: write it like {{'{name}': MyTopo}}"
            )
        nodes = {str(node): built.nodeInfo(node) for node in built.nodes()}
        links = [options for *_, options in built.links(sort=True, withInfo=True)]
    return mininet_sketch(Sketch(topo, where), nodes, links, capacity_bps)


def _run(path: Path) -> dict[str, Callable[..., Any]]:
    text, names = read_text(path), dict[str, Any](__name__="custom", __file__=str(path))
    with _blaming(path, str(path)):
        exec(compile(text, path, "exec"), names)
    if not isinstance(topos := names.get("topos"), dict) or not topos:
        raise InputError(f"{path}: it names no topology: add a line like topos = {{'my': MyTopo}}")
    return {str(name): maker for name, maker in topos.items()}


@contextmanager
def _blaming(path: Path | None, where: str) -> Iterator[None]:
    """Keeps what the user's code prints off stdout, and names the line where it fails."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError:
        raise
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid Python 3: {error.msg}") from None
    except (Exception, SystemExit) as error:
        for frame in traceback.extract_tb(error.__traceback__):
            if frame.filename == str(path):
                where = f"{path}, line {frame.lineno}"
        raise InputError(f"{where}: {type(error).__name__}: {error}") from None


def mininet_sketch(
    sketch: Sketch, nodes: dict[str, _Options], links: list[_Options], capacity_bps: int | None
) -> Sketch:
    for name, options in nodes.items():
        if not name.isprintable() or name != name.strip():
            raise InputError(f"{sketch.source}: {name!r} is not printable text: rename it")
        if options.get("isSwitch"):
            sketch.add_node(Vertex(name, sketch.source, name))
    uplinks: dict[str, Edge] = {}
    for edge in (_edge(options, sketch.source) for options in links):
        hosts = [end for end in edge.ends if end not in sketch.nodes]
        if not hosts:
            sketch.add_edge(edge)
        elif len(hosts) > 1 or hosts[0] in uplinks:
            raise InputError(f"{edge.where}: a host has one link, to a switch: remove this one")
        else:
            uplinks[hosts[0]] = edge
    _check_ports([*sketch.edges, *uplinks.values()], sketch.nodes)
    _add_hosts(sketch, {n: o for n, o in nodes.items() if n not in sketch.nodes}, uplinks)
    _add_dpids(sketch, nodes)

    unlimited = [edge for edge in sketch.edges if not edge.capacity_bps]
    if not capacity_bps and 0 < len(unlimited) < len(sketch.edges):
        # The links that have a `bw` are meant to be the bottlenecks.
        for edge in unlimited:
            edge.capacity_bps = _UNLIMITED_BPS
        sketch.notes.append(
            f"{some(unlimited, 'link')} with no bw, given {format_rate(_UNLIMITED_BPS)} "
            "(--capacity sets another)"
        )
    if unread := {key for options in (*nodes.values(), *links) for key in options} - _READ:
        sketch.notes.append(f"options that are not used: {', '.join(sorted(unread))}")
    return sketch


def _option(options: _Options, key: str, parser: Callable[[str], T], where: str) -> T | None:
    return parse_field(f"{where}: {key}", parser, str(options[key])) if options.get(key) else None


def _edge(options: _Options, source: str) -> Edge:
    ends = str(options["node1"]), str(options["node2"])
    where = f"{source}: link {ends[0]} - {ends[1]}"
    return Edge(
        ends,
        where,
        _option(options, "bw", in_unit(parse_rate, "M"), where),
        _option(options, "delay", in_unit(parse_ms, "us"), where) or 0.0,  # as tc reads it
        _option(options, "loss", in_unit(parse_share, "%"), where) or 0.0,
        ports=(options["port1"], options["port2"]),
    )


def _check_ports(edges: list[Edge], switches: dict[str, Vertex]) -> None:
    used = set()
    for edge in edges:
        for end, port in zip(edge.ends, edge.ports or (), strict=True):
            if end not in switches or edge.ends[0] == edge.ends[1]:
                continue
            if not isinstance(port, int) or not 0 < port <= MAX_PORT or (end, port) in used:
                raise InputError(
                    f"{edge.where}: {end} cannot use port {port!r}: "
                    f"give it a free one from 1 to {MAX_PORT}"
                )
            used.add((end, port))


def _add_hosts(sketch: Sketch, hosts: dict[str, _Options], uplinks: dict[str, Edge]) -> None:
    wheres = {name: f"{sketch.source}: host {name}" for name in hosts}
    ips = fill_in_ips([_option(hosts[name], "ip", parse_ip, wheres[name]) for name in hosts])
    taken = set[str]()
    for (name, options), ip in zip(hosts.items(), ips, strict=True):
        if not (edge := uplinks.get(name)):
            sketch.notes.append(f"host {name} has no link, and is dropped")
            continue
        assert edge.ports
        side = 1 - edge.ends.index(name)
        mac = _option(options, "mac", parse_mac, wheres[name])
        host = Host(
            name,
            switch=edge.ends[side],
            ip=ip,
            capacity_bps=edge.capacity_bps,
            trust_dscp=False,
            port=edge.ports[side],
            given_mac=mac,
        )
        for address in taken & {host.ip, host.mac}:
            raise InputError(f"{wheres[name]}: another host has {address} too: change one")
        taken |= {host.ip, host.mac}
        sketch.hosts.append(host)
    if impaired := [name for name, edge in uplinks.items() if edge.delay_ms or edge.loss]:
        sketch.notes.append(f"delay and loss on hosts' links are not used: {few(impaired)}")


def _add_dpids(sketch: Sketch, nodes: dict[str, _Options]) -> None:
    """Mininet reads a `dpid` as hexadecimal, and else takes the first number in the name."""

    def hexadecimal(text: str) -> int:
        return parse_dpid("0x" + text.replace(":", ""))

    dpids = [
        _option(nodes[name], "dpid", hexadecimal, f"{sketch.source}: switch {name}")
        or int([*re.findall("[0-9]{1,18}", name), 0][0])
        for name in sketch.nodes
    ]
    if len(set(dpids) - {0}) == len(dpids):
        sketch.dpids = tuple(dpids)
    else:
        sketch.notes.append("the names give no distinct datapath ids, so the switches count from 1")
