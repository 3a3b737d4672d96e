"""What Grafana would show in a panel, by its own npm packages and without a server."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.manual import ROOT
from tests.support.tools import cannot_run, need

BOARDS = [json.loads(path.read_text()) for path in sorted(ROOT.glob("grafana/dashboards/*.json"))]
PANELS = {panel["title"]: panel for board in BOARDS for panel in board["panels"]}
RANGE_S = 30


def filled(text, chosen=None):
    """A query with the dashboard's variables put in. Those that are not `chosen` are at All."""
    values = {"area": ".+", "link": ".+", "class": ".+", "__rate_interval": "4s"}
    values |= {"__range": f"{RANGE_S}s", **(chosen or {})}
    return re.sub(r"\$([a-z_]+)", lambda name: values[name[1]], text)


def render(panels=(), ask=None):
    """`ask(target)` gives the result of a query. See tests/grafana/render.cjs for the answer."""
    node, packages = need("node"), Path(sys.prefix, "grafana")
    if not (packages / "installed").exists():
        cannot_run("Grafana's npm packages are not installed: use ./run test")
    if int(subprocess.check_output([node, "--version"], text=True)[1:].split(".")[0]) < 18:
        cannot_run("Grafana's npm packages need Node.js 18 or later")
    given = [{"panel": panel, "results": list(map(ask, panel["targets"]))} for panel in panels]
    printed = subprocess.check_output(
        [node, ROOT / "tests/grafana/render.cjs"],
        input=json.dumps(given).encode(),
        env=os.environ | {"NODE_PATH": str(packages / "node_modules")},
        timeout=120,
    )
    return json.loads(printed)


def lines(shown):
    """The fields of a chart that have a number."""
    fields = (field for frame in shown["frames"] for field in frame if field["type"] == "number")
    return [field for field in fields if any(value is not None for value in field["values"])]


def edges(shown):
    """The node graph finds fields by their names, and ignores their display names."""
    (frame,) = shown["frames"]
    columns = {field["name"]: field["values"] for field in frame}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def fault_of(panel, shown, grafana):
    """Why a panel would be empty or unreadable, or None."""
    if not lines(shown):
        return "it has no data"
    if panel["type"] == "nodeGraph":
        names, rows = grafana["node_graph_fields"], edges(shown)
        for name in (names[field] for field in ("id", "source", "target", "mainStat")):
            if any(row.get(name) in (None, "") for row in rows):
                return f"an edge has no {name}"
        return "two edges have one id" if len({row["id"] for row in rows}) < len(rows) else None
    if panel["type"] == "stat":
        texts = [stat["text"] for stat in shown["stats"]]
        return None if len(texts) == 1 and texts[0].isdigit() else f"it shows {texts}"
    legends = [line["legend"] for line in lines(shown)]
    if len(set(legends)) < len(legends) or any("{" in legend for legend in legends):
        return f"its legend is {legends}"
    return None
