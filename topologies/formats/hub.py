"""Networks from the optional package TopoHub, named like `topohub:sndlib/polska`."""

from pathlib import Path

from topologies.errors import InputError, suggest
from topologies.sketch.geography import FIBRE_KM_PER_MS, fibre_ms, on_earth
from topologies.sketch.sketch import Edge, Sketch, Vertex

PREFIX = "topohub:"


def read_topohub(name: str) -> Sketch:
    try:
        import topohub
    except ImportError:
        raise InputError(
            f"{name!r} needs the package topohub: run `pip install topohub` where qoslab is "
            "installed, which under ./run is `.venv/bin/pip install topohub`"
        ) from None
    key = _find(name, Path(topohub.__file__).with_name("data"))
    graph = topohub.get(key)
    sketch = Sketch(key, name)
    for node in graph["nodes"]:
        sketch.add_node(Vertex(str(node["id"]), name, node.get("name"), tuple(node["pos"])))
    # Some of SNDlib's networks are drawn in pixels, and their lengths mean nothing.
    measured = not key.startswith("sndlib/") or all(on_earth(*n["pos"]) for n in graph["nodes"])
    for edge in graph["edges"]:
        ends = str(edge["source"]), str(edge["target"])
        sketch.add_edge(Edge(ends, name, delay_ms=fibre_ms(edge["dist"]) if measured else None))
    if measured:
        sketch.notes.append(f"delays are from link lengths, at {FIBRE_KM_PER_MS} km a millisecond")
    sketch.demands = [
        Edge((str(src), str(dst)), name, round(rate_mbps * 10**6))
        for src, row in graph["graph"]["demands"].items()
        for dst, rate_mbps in row.items()
    ]
    sketch.notes += ["demands are taken as Mbit/s"] if sketch.demands else []
    return sketch


def _find(name: str, folder: Path) -> str:
    """The group may be left out where only one has the name."""
    wanted = name.removeprefix(PREFIX).lower()
    files = folder.rglob("*.json")
    keys = sorted(path.relative_to(folder).with_suffix("").as_posix() for path in files)
    found = [key for key in keys if f"/{key.lower()}".endswith(f"/{wanted}")]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{name!r} is in several of TopoHub's groups: {suggest('', found)}")
    raise InputError(f"{name!r} is not in TopoHub: {suggest(wanted, keys)}")
