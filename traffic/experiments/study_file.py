"""Reads a user's own experiment from a YAML or JSON file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from msgspec.structs import replace

from controller.brokers.settings import Settings
from controller.routing.congestion import ClassRouting
from topologies.errors import InputError
from topologies.files.document import Value, check_version, read_document
from topologies.model import MAX_AREAS, Topology
from topologies.queues import check_rates
from topologies.reader import load_topology
from topologies.units import parse_share
from traffic.experiments import trials
from traffic.experiments.findings import Comparison
from traffic.experiments.study import Effort, Study, Sweep, Trial
from traffic.workloads.workload import Scale
from traffic.workloads.workload_file import load_workload, read_workload

FORMAT_VERSION = 2

_SETTINGS: dict[str, Callable[[Value], Any]] = {
    "policy": Value.text,
    "routing": Value.text,
    "queues": Value.text,
    "cache": Value.boolean,
    "update_threshold": lambda value: value.parse(parse_share),
    "strict_areas": Value.boolean,
    "hop_limit": lambda value: value.integer(0, 64),
    "class_routing": lambda value: ClassRouting() if value.boolean() else None,
}


def read_study(path: Path, effort: Effort) -> Study:
    fields = read_document(path, FORMAT_VERSION).fields(
        ["topology", "workload", "compare"], ["version", "title", "run", "seeds", "loads", "scale"]
    )
    topology = _topology(fields["topology"], path.parent, fields.get("version"))
    if fields["workload"].is_mapping:
        workload = read_workload(fields["workload"], topology)
    else:
        workload = fields["workload"].parse(lambda name: load_workload(name, topology, path.parent))
    in_lab = "run" in fields and fields["run"].choice(["simulated", "lab"]) == "lab"
    if in_lab:
        try:
            check_rates(topology)
        except InputError as error:
            raise fields["topology"].error(str(error)) from None
    scale = fields["scale"].choice(["calls", "rate", "size"]) if "scale" in fields else "calls"
    loads = fields["loads"].numbers(0.001, 1000) if "loads" in fields else []
    loads = sorted(set(loads or [1.0]))
    if workload.trace and loads != [1]:
        raise fields["loads"].error(
            "a trace cannot be scaled: remove this, or describe the traffic"
        )
    if not (in_lab or workload.trace or any(kind.call.reserved for kind in workload.traffic)):
        raise fields["workload"].error(
            "no call reserves, and the simulator sends no packets: add `run: lab`"
        )
    seeds = fields["seeds"].integer(1, 1000) if "seeds" in fields else 1 if in_lab else 5
    if effort.quick:
        loads = list(dict.fromkeys([loads[0], loads[-1]]))
        start_s = workload.warm_up_s
        workload = replace(workload, duration_s=start_s + (workload.duration_s - start_s) / 4)

    function = trials.in_lab if in_lab else trials.simulated
    sweep = [
        Trial(name, load, seed, function, (topology, settings, replace(scaled, seed=seed)))
        for name, settings in _compared(fields["compare"], topology).items()
        for load in loads
        for scaled in [workload.scaled(cast(Scale, scale), load)]
        for seed in (workload.seed - 1 + n for n in effort.seed_range(seeds, quick=2))
    ]
    title = fields["title"].text() if "title" in fields else path.stem
    described = {
        "Network": "; ".join((topology.name, *topology.notes)),
        "Workload": f"{workload.duration_s:g} s, of which {workload.warm_up_s:g} s are warm-up",
        "File": " ".join(fields["workload"].source().split()),
    }
    measures = trials.IN_LAB if in_lab else trials.SIMULATED
    x_title = f"load (times the {scale})"
    subject = "the packet loss" if in_lab else "the share of bandwidth accepted"
    comparison = Comparison(measures[0], subject, x_title, "At load {}", lowest_first=in_lab)
    only = Sweep(
        topology.name,
        x_title,
        measures,
        trials=sweep,
        finding=comparison.finding,
        in_lab=in_lab,
        settings=described,
    )
    return Study(path.stem, title, f"From {path.name}.", [only])


def _topology(value: Value, folder: Path, version: Value | None) -> Topology:
    """A name, or a mapping with the command line's options for it."""
    keys = "name", "custom", "topo", "script_args", "capacity", "scale", "areas", "delay_unit"
    fields = value.fields([], keys) if value.is_mapping else {"name": value}
    check_version(version, 2, [fields["delay_unit"]] if "delay_unit" in fields else [])
    given: dict[str, Any] = {
        key: field.integer(1, MAX_AREAS) if key == "areas" else field.text()
        for key, field in fields.items()
    }
    try:
        return load_topology(relative_to=folder, **given)
    except InputError as error:
        raise value.error(str(error)) from None


def _compared(value: Value, topology: Topology) -> dict[str, Settings]:
    """Each item is a routing algorithm's name, or a mapping of settings."""
    compared = {}
    for item in value.items():
        fields = item.fields([], ["name", *_SETTINGS]) if item.is_mapping else {"routing": item}
        given = {key: field for key, field in fields.items() if key != "name"}
        settings = Settings(**{key: _SETTINGS[key](field) for key, field in given.items()})
        try:
            settings.check(topology)
        except InputError as error:
            raise item.error(str(error)) from None
        words = [
            field.text() if key == "routing" else f"{key} {field.text()}"
            for key, field in given.items()
        ]
        name = fields["name"].text() if "name" in fields else ", ".join(words) or "default"
        if name in compared:
            raise item.error(f"{name!r} is listed twice: remove one, or give it another `name`")
        compared[name] = settings
    if not compared:
        raise value.error("nothing is listed: write it like [widest-shortest, priced]")
    return compared
