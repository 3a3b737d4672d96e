"""Mininet's `--custom FILE --topo NAME`: has the script read, and makes a sketch of its network."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec

from topologies.errors import InputError, parse_field
from topologies.launch import python_command
from topologies.mininet_reader.commands import apply_commands, unsupported
from topologies.mininet_reader.hosts import HostLink, add_hosts
from topologies.mininet_reader.record import Interface, Network, Node, Recording, Request
from topologies.queues import lowest_bps
from topologies.sketch.addresses import MAX_PORT, parse_dpid
from topologies.sketch.quantities import in_unit
from topologies.sketch.sketch import Edge, Sketch, Vertex, few, some
from topologies.units import format_rate, parse_ms, parse_rate, parse_share

T = TypeVar("T")
_Link = tuple[Interface, Interface]

_UNLIMITED_BPS = 10**9  # the most that TCLink shapes to
_MAX_PRINTED_BYTES = 2**16
_READ = {"bw", "delay", "loss", "isSwitch", "dpid", "ip", "mac", "defaultRoute"}
_ADDED_BY_MININET = {"batch", "moveIntfFn"}


def read_mininet(
    custom: Path | None, topo: str | None, script_args: str | None, capacity_bps: int | None
) -> Sketch:
    try:
        arguments = shlex.split(script_args or "")
    except ValueError as error:
        raise InputError(f"--script-args: {error}: write them as in a shell") from None
    recording = record(Request(str(custom) if custom else None, topo, arguments))
    if not (network := recording.network):
        raise InputError(recording.error)
    source = ", ".join(filter(None, [str(custom or ""), topo and f"--topo {topo}"]))
    sketch = Sketch(network.name, source, notes=recording.notes)
    for what, names in unsupported(network, recording.commands).items():
        sketch.notes.append(f"not supported, and left out: {what} ({few(names)})")
    if recording.commands:
        sketch.notes.append(f"shell commands are not run: {few(recording.commands)}")
    return mininet_sketch(sketch, network, capacity_bps)


def record(request: Request) -> Recording:
    recording, printed = _run_reader(request)
    retry = recording.retry
    while retry:
        again, printed_again = _run_reader(retry)
        # After a way round an error, a further error is not the cause: the first one is.
        if again.network or not (recording.network or retry.main or retry.missing):
            recording, printed = again, printed_again
        retry = again.retry
    sys.stderr.write(printed)
    if recording.network:
        apply_commands(recording.network)
    return recording


def _run_reader(request: Request) -> tuple[Recording, str]:
    command = python_command("topologies.mininet_reader.script")
    with tempfile.TemporaryFile() as printed, tempfile.TemporaryDirectory() as scratch:
        try:
            answer = subprocess.run(
                [*command, msgspec.json.encode(request).decode()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=printed,
                env=os.environ | {"TMPDIR": scratch},
                start_new_session=True,  # so that it has no terminal to ask for a password on
                timeout=request.limit_s + 30,  # for a script that has disabled the reader's timer
            )
            recording = msgspec.json.decode(answer.stdout, type=Recording)
        except (subprocess.TimeoutExpired, msgspec.DecodeError):
            recording = Recording(
                error=f"{request.script or request.topo}: the script ended Python, or hung, "
                "before its network was read: put the network in a Topo class, and give --topo"
            )
        printed.seek(0)
        return recording, printed.read(_MAX_PRINTED_BYTES).decode(errors="replace")


def mininet_sketch(sketch: Sketch, network: Network, capacity_bps: int | None) -> Sketch:
    nodes = {node.name: node for node in network.nodes if not node.is_nat}
    links = [link for link in network.links if all(end.node in nodes for end in link)]
    for name, node in nodes.items():
        if not name.isprintable() or name != name.strip():
            raise InputError(f"{sketch.source}: {name!r} is not printable text: rename it")
        if node.is_switch:
            sketch.add_node(Vertex(name, sketch.source, name))
    edges = [_edge(link, sketch.source) for link in links]
    host_links: dict[str, list[HostLink]] = {}
    for link, edge in zip(links, edges, strict=True):
        if all(end in sketch.nodes for end in edge.ends):
            sketch.add_edge(edge)
        for end in link:
            if end.node not in sketch.nodes:
                host_links.setdefault(end.node, []).append(HostLink(end, edge))
    _check_ports(edges, sketch.nodes)
    _add_dpids(sketch, nodes)
    add_hosts(sketch, [node for node in nodes.values() if not node.is_switch], host_links)

    unlimited = [edge for edge in sketch.edges if not edge.capacity_bps]
    if not capacity_bps and 0 < len(unlimited) < len(sketch.edges):
        # The links that have a `bw` are meant to be the bottlenecks.
        for edge in unlimited:
            edge.capacity_bps, edge.assumed = _UNLIMITED_BPS, True
        sketch.notes.append(
            f"{some(unlimited, 'link')} with no bw, given {format_rate(_UNLIMITED_BPS)} "
            "(--capacity sets another)"
        )
    if uneven := [f"{a.node} - {b.node}" for a, b in links if _shaping(a, "") != _shaping(b, "")]:
        sketch.notes.append(
            f"links that differ by direction get the values of the worse direction: {few(uneven)}"
        )
    on_switches = (end for link in links for end in link if end.node in sketch.nodes)
    if renamed := [end.name for end in on_switches if end.name != f"{end.node}-eth{end.port}"]:
        sketch.notes.append(f"switches' interfaces are named by their ports, not: {few(renamed)}")
    options = [node.options for node in nodes.values()] + [e.options for k in links for e in k]
    if unread := {key for given in options for key in given} - _READ - _ADDED_BY_MININET:
        sketch.notes.append(f"options that are not used: {', '.join(sorted(unread))}")
    return sketch


def _option(options: dict[str, str], key: str, parser: Callable[[str], T], where: str) -> T | None:
    return parse_field(f"{where}: {key}", parser, options[key]) if options.get(key) else None


def _shaping(end: Interface, where: str) -> tuple[int | None, float, float]:
    return (
        _option(end.options, "bw", in_unit(parse_rate, "M"), where),
        _option(end.options, "delay", in_unit(parse_ms, "us"), where) or 0.0,  # as tc reads it
        _option(end.options, "loss", in_unit(parse_share, "%"), where) or 0.0,
    )


def _edge(link: _Link, source: str) -> Edge:
    a, b = link
    where = f"{source}: link {a.node} - {b.node}"
    (rate_a, delay_a, loss_a), (rate_b, delay_b, loss_b) = _shaping(a, where), _shaping(b, where)
    if isinstance(a.port, str) or isinstance(b.port, str):
        raise InputError(f"{where}: ports {a.port!r} and {b.port!r}: write them as whole numbers")
    worse = lowest_bps(rate_a, rate_b), max(delay_a, delay_b), max(loss_a, loss_b)
    return Edge((a.node, b.node), where, *worse, ports=(a.port, b.port))


def _check_ports(edges: list[Edge], switches: dict[str, Vertex]) -> None:
    used = set()
    for edge in edges:
        for end, port in zip(edge.ends, edge.ports or (), strict=True):
            if end not in switches or edge.ends[0] == edge.ends[1]:
                continue
            if not 0 < port <= MAX_PORT or (end, port) in used:
                raise InputError(
                    f"{edge.where}: {end} cannot use port {port!r}: "
                    f"give it a free one from 1 to {MAX_PORT}"
                )
            used.add((end, port))


def _add_dpids(sketch: Sketch, nodes: dict[str, Node]) -> None:
    """Mininet reads a `dpid` as hexadecimal, and else takes the first number in the name."""

    def hexadecimal(text: str) -> int:
        return parse_dpid("0x" + text.replace(":", ""))

    dpids = [
        _option(nodes[name].options, "dpid", hexadecimal, f"{sketch.source}: switch {name}")
        or int([*re.findall("[0-9]{1,18}", name), 0][0])
        for name in sketch.nodes
    ]
    if len(set(dpids) - {0}) == len(dpids):
        sketch.dpids = tuple(dpids)
    else:
        sketch.notes.append("the names give no distinct datapath ids, so the switches count from 1")
