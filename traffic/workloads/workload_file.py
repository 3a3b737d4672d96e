"""Loads a workload: a built-in by its name, a YAML or JSON file, or a CSV trace."""

import os
from decimal import Decimal
from pathlib import Path

from msgspec.structs import replace

from controller.request.fields import CALL_FIELDS
from controller.request.profiles import PROFILES, completed
from topologies.errors import InputError, suggest
from topologies.files.document import Value, check_version, read_document
from topologies.model import Demand, Topology
from topologies.units import parse_bits, parse_rate, parse_seconds, parse_share
from traffic.packets.stream import FULL_FRAME_BYTES, LEAST_FRAME_BYTES, Source
from traffic.workloads.call import Call
from traffic.workloads.trace import read_trace
from traffic.workloads.workload import Pair, Traffic, Workload

FORMAT_VERSION = max(field.since for field in CALL_FIELDS.values())
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.yaml"))}
DEMANDS = "demands"
"""The workload that is made of the topology's own traffic matrix."""

_LEAST_CYCLE_S = 0.001
_DEMANDS_LAST_S = 20.0
_KEYS = (
    *CALL_FIELDS,
    *("reserve", "reverse", "protocol", "frame", "on", "off", "max_losses"),
    *("sources", "gap", "arrivals", "size", "holding", "hotspots", "demands"),
)


def is_trace(name: str) -> bool:
    built_in = name in BUILT_IN or name == DEMANDS
    return not built_in and not name.lower().endswith((".yaml", ".yml", ".json"))


def is_random(name: str, topology: Topology) -> bool:
    """Whether its calls depend on the seed."""
    return not is_trace(name) and bool(load_workload(name, topology).traffic)


def find_workload(name: str, relative_to: Path = Path()) -> Path:
    path = BUILT_IN.get(name, relative_to / name)
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        suggestion = suggest(name, [*BUILT_IN, DEMANDS])
        raise InputError(f"{name!r} is neither a file nor a built-in workload: {suggestion}")
    return path


def load_workload(name: str, topology: Topology, relative_to: Path = Path()) -> Workload:
    if name == DEMANDS:
        asked = (
            Call(time_s=0.0, src=d.src, dst=d.dst, rate_bps=d.rate_bps, duration_s=_DEMANDS_LAST_S)
            for d in _matrix(topology)
        )
        return Workload((), _DEMANDS_LAST_S, trace=tuple(asked))
    path = find_workload(name, relative_to)
    if is_trace(name):
        # The wait for its first call would count as idle links, and in Unix time lasts decades.
        calls = _trace(path, topology)
        trace = tuple(replace(call, time_s=_since(calls[0], call)) for call in calls)
        return Workload((), max(call.end_s for call in trace), trace=trace)
    return read_workload(read_document(path, FORMAT_VERSION), topology)


def read_workload(value: Value, topology: Topology) -> Workload:
    fields = value.fields(["duration"], ["version", "seed", "warm_up", "traffic", "trace"])
    duration_s = _time(fields["duration"])
    warm_up_s = fields["warm_up"].parse(parse_seconds) if "warm_up" in fields else 0.0
    if warm_up_s >= duration_s:
        raise fields["warm_up"].error("this leaves nothing to measure: make `duration` longer")
    items = fields["traffic"].items() if "traffic" in fields else []
    trace: tuple[Call, ...] = ()
    if "trace" in fields:
        trace = fields["trace"].parse(lambda name: _trace(Path(value.file).parent / name, topology))
        if not items and not any(warm_up_s <= call.time_s < duration_s for call in trace):
            raise fields["trace"].error(
                f"no call begins between {warm_up_s:g} s and {duration_s:g} s, so none would be "
                "measured: change `warm_up` or `duration`"
            )
    elif not items:
        raise value.error("no calls are described: add `traffic` or `trace`")
    seed = fields["seed"].integer(0, 2**32) if "seed" in fields else 1
    traffic = tuple(_traffic(item, topology, fields.get("version")) for item in items)
    return Workload(traffic, duration_s, warm_up_s, seed, trace)


def _matrix(topology: Topology) -> tuple[Demand, ...]:
    if not topology.demands:
        raise InputError(
            f"{topology.name} has no demands: take a network from SNDlib, or add `demands` to it"
        )
    return topology.demands


def _trace(path: Path, topology: Topology) -> tuple[Call, ...]:
    if not (calls := sorted(read_trace(path, topology), key=lambda call: call.time_s)):
        raise InputError(f"{path}: no call is listed: add a row")
    return tuple(calls)


def _since(first: Call, call: Call) -> float:
    """In decimals, as they were written, so that a call still begins just as another ends."""
    return float(Decimal(str(call.time_s)) - Decimal(str(first.time_s)))


def _time(value: Value) -> float:
    if not (seconds := value.parse(parse_seconds)):
        raise value.error("this must be longer than zero")
    return seconds


def _traffic(item: Value, topology: Topology, version: Value | None) -> Traffic:
    fields = item.fields([], _KEYS)
    for key, field in CALL_FIELDS.items():
        check_version(version, field.since, [fields[key]] if key in fields else [])
    if "rate" not in fields and "profile" not in fields:
        raise item.error("'rate' is missing: add it, or a `profile`")
    for one, other in (("sources", "arrivals"), ("size", "holding")):
        if (one in fields) == (other in fields):
            raise item.error(f"give either `{one}` or `{other}`")
    needs = {"gap": "sources", "hotspots": "arrivals", "demands": "arrivals"}
    for key, partner in (needs | {"on": "off", "off": "on"}).items():
        if key in fields and partner not in fields:
            raise fields[key].error(f"this goes with `{partner}`: add that, or remove this")
    if "hotspots" in fields and "demands" in fields:
        raise item.error("give `hotspots` or `demands`, not both")

    arrivals = fields.get("arrivals")
    traffic = Traffic(
        call=_call(item, fields),
        sources=fields["sources"].number(0.001, 10_000) if "sources" in fields else 0.0,
        gap_s=fields["gap"].parse(parse_seconds) if "gap" in fields else 0.0,
        arrivals_per_s=arrivals.number(1e-6, 1e6, unit="/s") if arrivals is not None else 0.0,
        size_bits=fields["size"].parse(parse_bits) if "size" in fields else 0,
        holding_s=_holding(fields["holding"]) if "holding" in fields else (),
        hotspots=_hotspots(fields["hotspots"], topology) if "hotspots" in fields else (),
        demands=_demands(fields["demands"], topology) if "demands" in fields else (),
    )
    if traffic.sources and traffic.mean_length_s + traffic.gap_s < _LEAST_CYCLE_S:
        raise item.error("each source would call over 1000 times a second: add a `gap`")
    return traffic


def _call(item: Value, fields: dict[str, Value]) -> Call:
    given = (field for field in CALL_FIELDS.values() if field.name in fields)
    asked = {field.attribute: fields[field.name].parse(field.read) for field in given}
    sent_bps = asked.get("rate_bps") or PROFILES[asked["profile"]].rate_bps
    reserve = fields["reserve"].parse(str.lower) if "reserve" in fields else "yes"
    if reserve in ("no", "false"):
        asked = {"traffic_class": "be", "reserved": False} | asked
    elif reserve not in ("yes", "true"):
        asked["rate_bps"] = fields["reserve"].parse(parse_rate)
    if "reverse" in fields:
        asked["reverse_rate_bps"] = fields["reverse"].parse(parse_rate)
    try:
        call = Call(0.0, "", "", duration_s=0.0, **completed(asked))
    except InputError as error:
        raise item.error(str(error)) from None
    return replace(
        call,
        source=_source(fields, sent_bps, call.max_frame_bytes or FULL_FRAME_BYTES),
        max_losses=fields["max_losses"].integer(0, 10**6) if "max_losses" in fields else None,
    )


def _source(fields: dict[str, Value], rate_bps: int, max_frame_bytes: int) -> Source:
    frame_bytes = max_frame_bytes
    if "frame" in fields:
        frame_bytes = fields["frame"].integer(LEAST_FRAME_BYTES, FULL_FRAME_BYTES)
        if frame_bytes > max_frame_bytes:
            raise fields["frame"].error(
                f"the call's max frame is {max_frame_bytes} B: remove this, or raise `max_frame`"
            )
    tcp = "protocol" in fields and fields["protocol"].choice(["udp", "tcp"]) == "tcp"
    if tcp and max_frame_bytes < FULL_FRAME_BYTES:
        raise fields["protocol"].error(
            f"TCP may join data into full frames, and the call's max frame is {max_frame_bytes} B: "
            f"use udp, or give `max_frame: {FULL_FRAME_BYTES}`"
        )
    on_s, off_s = (_time(fields[key]) if key in fields else 0.0 for key in ("on", "off"))
    return Source(rate_bps, frame_bytes, "tcp" if tcp else "udp", on_s, off_s)


def _holding(value: Value) -> tuple[float, ...]:
    if not value.is_list:
        return (_time(value),)
    if len(ends := value.items()) != 2:
        raise value.error("give a mean, as 30s, or the least and the most, as [40s, 60s]")
    return tuple(sorted(map(_time, ends)))


def _hotspots(value: Value, topology: Topology) -> tuple[tuple[str, float], ...]:
    chances: dict[str, float] = {}
    for key, chance in value.pairs():
        if (name := key.parse(topology.host).name) in chances:
            raise key.error(f"host {name} is given twice: remove one")
        chances[name] = chance.parse(parse_share)
    return tuple(chances.items())


def _demands(value: Value, topology: Topology) -> tuple[tuple[Pair, float], ...]:
    """A matrix, written as a row for each source, or the word `topology` for that one's own."""
    if not value.is_mapping and not value.is_list and value.choice(["topology"]):
        own = value.parse(lambda _: _matrix(topology))
        return tuple(((demand.src, demand.dst), demand.rate_bps) for demand in own)
    demands: dict[Pair, float] = {}
    for src_key, row in value.pairs():
        for dst_key, cell in row.pairs():
            src, dst = (key.parse(topology.host).name for key in (src_key, dst_key))
            if weight := cell.number(0, 1e15):
                if src == dst:
                    raise cell.error("a host cannot call itself: make this 0")
                if (src, dst) in demands:
                    raise cell.error(f"{src} to {dst} is given twice: remove one")
                demands[src, dst] = weight
    if not demands:
        raise value.error("every demand is zero: write them like {A: {B: 3, C: 1}}")
    return tuple(demands.items())
