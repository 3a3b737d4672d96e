"""The dashboards against Grafana's own packages. tests/lab/test_monitoring.py adds real data."""

import json
import subprocess

import pytest
import yaml

from tests.support.manual import ROOT
from tests.support.panels import BOARDS, PANELS, edges, fault_of, filled, render
from tests.support.tools import need

pytestmark = pytest.mark.slow  # `--quick` does not install the packages

ENUMS = {
    "colorMode": "BigValueColorMode",
    "graphMode": "BigValueGraphMode",
    "justifyMode": "BigValueJustifyMode",
    "textMode": "BigValueTextMode",
    "orientation": "VizOrientation",
    "percentChangeColorMode": "PercentChangeColorMode",
    "legend.displayMode": "LegendDisplayMode",
    "tooltip.mode": "TooltipDisplayMode",
    "tooltip.sort": "SortOrder",
}


def test_the_dashboards_use_only_what_the_grafana_of_the_compose_file_knows():
    grafana, compose = render(), yaml.safe_load((ROOT / "grafana/compose.yaml").read_text())
    assert compose["services"]["grafana"]["image"] == f"grafana/grafana:{grafana['version']}"
    assert {board["schemaVersion"] for board in BOARDS} == {grafana["schema_version"]}
    assert len(PANELS) == sum(len(board["panels"]) for board in BOARDS), "two share a title"
    seen = set()
    for title, panel in PANELS.items():
        if panel["type"] != "nodeGraph":  # which prints any unit as it is
            assert panel["fieldConfig"]["defaults"]["unit"] in grafana["units"], title
        assert set(panel["options"].get("reduceOptions", {}).get("calcs", ())) <= {
            *grafana["reducers"]
        }
        for path, enum in ENUMS.items():
            group, _, name = path.rpartition(".")
            if name in (options := panel["options"].get(group, {}) if group else panel["options"]):
                assert options[name] in grafana["enums"][enum], (title, path)
                seen.add(path)
    assert seen == set(ENUMS)


def test_the_topology_has_rates_which_renaming_a_field_would_not_give_it():
    link = {"metric": {"id": "A -> B", "source": "A", "target": "B"}, "value": [1, "2.5"]}
    rename = {"id": "organize", "options": {"renameByName": {"Value": "mainstat"}}}
    panels = PANELS["Topology"], PANELS["Topology"] | {"transformations": [rename]}
    grafana = render(panels, lambda _: [link])
    faults = [fault_of(*each, grafana) for each in zip(panels, grafana["panels"], strict=True)]
    assert faults == [None, "an edge has no mainstat"]
    assert [edge["mainstat"] for edge in edges(grafana["panels"][0])] == [2.5]


def test_a_panel_that_is_empty_or_ambiguous_is_found():
    cases = [
        ("Backlog", [], "it has no data"),
        ("Backlog", [{"link": "A -> B"}], "its legend is ['A -> B {{class}}']"),
        ("LSPs", [{"broker": "1", "job": j} for j in "ab"], "its legend is ['area 1', 'area 1']"),
        ("Reservations", [{"broker": "1"}, {"broker": "2"}], "it shows ['3', '3']"),
    ]
    results = ([{"metric": m, "values": [[1, "3"]]} for m in labels] for _, labels, _ in cases)
    grafana = render([PANELS[title] for title, *_ in cases], lambda _: next(results))
    for (title, _, fault), shown in zip(cases, grafana["panels"], strict=True):
        assert fault_of(PANELS[title], shown, grafana) == fault


def test_a_count_of_trouble_is_red_from_one_on():
    counts = iter("01")
    grafana = render(
        [PANELS["Queues over budget"]] * 2,
        lambda _: [{"metric": {}, "values": [[1, next(counts)]]}],
    )
    assert [shown["stats"] for shown in grafana["panels"]] == [
        [{"text": "0", "red": False}],
        [{"text": "1", "red": True}],
    ]


def test_the_panels_of_guaranteed_queues_show_a_queue_in_trouble(tmp_path):
    """A healthy lab has no such queue, so these series are made up."""
    link = 'link="A -> B", area="0"'
    used, unused = (f'{{{link}, class="guaranteed-{level}"}}' for level in (1, 2))
    series = {f"link_capacity_bytes_per_second{{{link}}}": "125000x60"}
    for name, values in {
        "booked_bytes_per_second": ("1000x60", "0+0x60"),
        "booked_burst_bytes": ("500x60", "500x60"),
        "burst_limit_bytes": ("2000x60", "8000x60"),
        "backlog_bytes": ("15625x60", "0+0x60"),
        "budget_seconds": ("0.25x60", "1x60"),
        "wait_seconds": ("0.375x60", "0+0x60"),
        "dropped_packets_total": ("0+0x30 7x29", "0+0x60"),
    }.items():
        series |= {f"link_{name}{used}": values[0], f"link_{name}{unused}": values[1]}
    for cause in ("queue-delay", "link-down"):
        series[f'violation_causes_total{{broker="0", cause="{cause}"}}'] = "0+0x30 2x29"
    checks = []
    for title, (labels, value) in {
        "Queues in use": ("{}", 1),
        "Queues over budget": ("{}", 1),
        "Dropped packets": ("{}", 7),
        "Violations": ("{}", 2),
        "Booked bursts": (used, 0.25),
        "Backlog against budget": (used, 0.5),
        "Waits over budget": (used, 1.5),
    }.items():
        expression = filled(PANELS[title]["targets"][0]["expr"])
        samples = [{"labels": labels, "value": value}]
        if "increase" in expression:  # which extrapolates; the panel shows no decimals
            expression = f"round({expression})"
        checks.append({"expr": expression, "eval_time": "45s", "exp_samples": samples})
    given = [{"series": f"qoslab_{name}", "values": values} for name, values in series.items()]
    test = {"interval": "1s", "input_series": given, "promql_expr_test": checks}
    (file := tmp_path / "panels.yml").write_text(
        json.dumps({"evaluation_interval": "1s", "tests": [test]})
    )
    subprocess.run([need("promtool"), "test", "rules", file], check=True)
