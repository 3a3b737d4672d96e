import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from controller.metrics.catalogue import METRICS, PREFIX
from grafana.reference import metrics_reference
from tests.support.manual import ROOT
from tests.support.tools import need

FILES = ROOT / "grafana"
BOARDS = {path.stem: path.read_text() for path in (FILES / "dashboards").glob("*.json")}


def test_the_committed_dashboards_are_what_the_code_makes():
    boards = pytest.importorskip("grafana.boards", reason="the SDK needs Python 3.11")
    assert boards.dashboards_json() == BOARDS, "run `python -m grafana`"


def test_the_metrics_reference_is_what_the_code_makes():
    assert (ROOT / "docs/metrics.md").read_text() == metrics_reference(), "run `python -m grafana`"


def test_every_panel_has_a_description_a_unit_and_the_provisioned_datasource():
    provisioned = yaml.safe_load((FILES / "provisioning/datasources/qoslab.yml").read_text())
    panels = [panel for text in BOARDS.values() for panel in json.loads(text)["panels"]]
    assert len(panels) > 20
    for panel in panels:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == provisioned["datasources"][0]["uid"]


def test_dashboards_and_alerts_name_only_metrics_that_exist():
    text = "".join(BOARDS.values()) + (FILES / "prometheus/alerts.yml").read_text()
    assert {name.removesuffix("_bucket") for name in re.findall(PREFIX + r"(\w+)", text)} <= set(
        METRICS
    )


def test_promtool_passes_the_configuration_and_each_rule_has_a_test():
    tests = Path(__file__).with_name("alerts_test.yml")
    subprocess.run(
        [need("promtool"), "check", "config", FILES / "prometheus/prometheus.yml"], check=True
    )
    subprocess.run([need("promtool"), "test", "rules", tests], check=True)
    rules = re.findall(r"alert: (\w+)", (FILES / "prometheus/alerts.yml").read_text())
    assert set(rules) == set(re.findall(r"alertname: (\w+)", tests.read_text()))
