"""Loads a topology by its name, whatever its format, and fits it to what was asked for."""

import os
import re
from functools import partial
from pathlib import Path

import networkx as nx
from msgspec.structs import replace

from topologies.areas import split_into_areas
from topologies.errors import InputError, parse_field, suggest
from topologies.files.numerals import with_point
from topologies.formats import hub
from topologies.formats.budgets import check_budgets
from topologies.formats.native import Written, read_native
from topologies.formats.recognition import read_foreign
from topologies.formats.repetita import DELAY_UNITS, delay_unit_note
from topologies.generators import GENERATORS, generate
from topologies.model import Topology
from topologies.sketch.sketch import CAPACITY_UNUSED, some
from topologies.units import MAX_RATE_BPS, format_rate, parse_rate

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.yaml"))}


def load_topology(
    name: str | None = None,
    relative_to: Path = Path(),
    *,
    custom: str | None = None,
    topo: str | None = None,
    script_args: str | None = None,
    capacity: str | None = None,
    scale: str | None = None,
    areas: int | None = None,
    delay_unit: str | None = None,
) -> Topology:
    """`name` is a built-in, a generator, `topohub:NAME` or a file.

    The keywords are the command line's options, written as they are there.
    """
    capacity_bps = None if capacity is None else parse_field("--capacity", parse_rate, capacity)
    if (name is None) == (custom is None and topo is None):
        raise InputError("give either a TOPOLOGY, or Mininet's --custom FILE and --topo NAME")
    if script_args is not None and custom is None:
        raise InputError("--script-args is for a script: give one with --custom FILE")
    if delay_unit is not None and delay_unit not in DELAY_UNITS:
        raise InputError(f"--delay-unit: {delay_unit!r} is not known here: write us or ms")
    budgets: Written = {}
    if name is None:
        from topologies.mininet_reader.topo import read_mininet  # Mininet needs Unix

        file = None if custom is None else relative_to / custom
        topology = read_mininet(file, topo, script_args, capacity_bps).finish(capacity_bps)
    else:
        topology, budgets = _by_name(name, relative_to, capacity_bps, delay_unit)
    if delay_unit and delay_unit_note(delay_unit) not in topology.notes:
        topology = topology.noting("--delay-unit changes nothing: it is only for REPETITA's files")
    if not topology.links:
        topology = _with_host_capacities(topology, capacity_bps)
    graph: nx.Graph[str] = nx.Graph([link.ends for link in topology.links])
    graph.add_nodes_from(topology.switches)
    graph.add_edges_from((h.switch, topology.host(h.node).switch) for h in topology.hosts if h.node)
    if (parts := nx.number_connected_components(graph)) > 1:
        topology = topology.noting(f"the network is in {parts} parts that cannot reach each other")
    if scale is not None:
        topology = parse_field("--scale", partial(_scaled, topology), scale)
    topology = _within_range(topology)
    check_budgets(topology, budgets)
    if areas is not None:
        topology = parse_field("--areas", partial(split_into_areas, topology), areas)
    return topology


def _by_name(
    name: str, relative_to: Path, capacity_bps: int | None, delay_unit: str | None
) -> tuple[Topology, Written]:
    path = BUILT_IN.get(name, relative_to / name)
    # Path's own tests raise on a name that is too long.
    is_file, exists = os.path.isfile(path), os.path.exists(path)  # noqa: PTH110, PTH113
    if name.startswith(hub.PREFIX) and not is_file:
        return hub.read_topohub(name).finish(capacity_bps), {}
    if name.partition(":")[0] in GENERATORS and not is_file:
        made = generate(name)
        links = (replace(k, capacity_bps=capacity_bps or k.capacity_bps) for k in made.links)
        return replace(made, links=tuple(links)), {}
    if not exists:
        examples = (example.partition(",")[0] for *_, example in GENERATORS.values())
        raise InputError(
            f"{name!r} is neither a file nor a built-in topology: "
            f"{suggest(name, [*BUILT_IN, *examples])}"
        )
    # A pipe can be read only once.
    if is_file and (sketch := read_foreign(path, capacity_bps, delay_unit)):
        return sketch.finish(capacity_bps), {}
    topology, budgets = read_native(path)
    unused = [CAPACITY_UNUSED] if capacity_bps and topology.links else []
    return topology.noting(*unused), budgets


def _with_host_capacities(topology: Topology, capacity_bps: int | None) -> Topology:
    """With no link between switches, only a host's link can be the bottleneck."""
    unlimited = [host for host in topology.hosts if not host.capacity_bps]
    if not capacity_bps:
        if topology.limited_links:
            return topology
        return topology.noting("no link has a capacity, so any rate is admitted: add --capacity")
    if not unlimited:
        return topology.noting("--capacity changes nothing: every host's link has its capacity")
    hosts = (replace(h, capacity_bps=h.capacity_bps or capacity_bps) for h in topology.hosts)
    topology = replace(topology, assumed=tuple((host.switch, host.name) for host in unlimited))
    return replace(topology, hosts=tuple(hosts)).noting(
        f"no link joins two switches, so --capacity gives {format_rate(capacity_bps)} to "
        + some(unlimited, "host link")
    )


def _scaled(topology: Topology, scale: str) -> Topology:
    """By a factor, or so that the fastest link has a given rate."""
    capacities = [link.capacity_bps for link in topology.limited_arcs.values()]
    if not capacities:
        return topology.noting("--scale changes nothing: no link has a capacity")
    if re.fullmatch(r"[0-9]{0,9}\.?[0-9]{1,12}([eE]-?0?[0-9])?", plain := with_point(scale)):
        factor = float(plain)
    else:
        try:
            factor = parse_rate(scale) / max(capacities)
        except InputError:
            raise InputError(
                f"{scale!r} is neither a factor, like 0.01, nor the fastest link's rate, like 10M"
            ) from None
    least_bps, most_bps = (round(pick(capacities) * factor) for pick in (min, max))
    if least_bps < 1 or most_bps > MAX_RATE_BPS:
        raise InputError(f"{scale!r} takes a link out of range: a rate is from 1bps to 1000G")
    what = "capacities and demands" if topology.demands else "capacities"
    return topology.scaled(factor).noting(
        f"{what} are scaled by {factor:.4g}: "
        f"links have from {format_rate(least_bps)} to {format_rate(most_bps)}"
    )


def _within_range(topology: Topology) -> Topology:
    """Parallel links can add up to more than any rate, and SNDlib's units vary."""
    rates = [k.capacity_bps for k in topology.links] + [d.rate_bps for d in topology.demands]
    if not (over := sum(rate_bps > MAX_RATE_BPS for rate_bps in rates)):
        return topology
    links = (replace(k, capacity_bps=min(k.capacity_bps, MAX_RATE_BPS)) for k in topology.links)
    demands = (replace(d, rate_bps=min(d.rate_bps, MAX_RATE_BPS)) for d in topology.demands)
    return replace(topology, links=tuple(links), demands=tuple(demands)).noting(
        f"rates above {format_rate(MAX_RATE_BPS)} are cut to that: {over} "
        "(a small enough --scale keeps their proportions)"
    )
