"""Writes the files that are made from code: `python -m grafana`."""

from pathlib import Path

from grafana.boards import dashboards_json
from grafana.reference import metrics_reference

if __name__ == "__main__":
    here = Path(__file__).parent
    for uid, text in dashboards_json().items():
        (here / "dashboards" / f"{uid}.json").write_text(text)
    (here.parent / "docs" / "metrics.md").write_text(metrics_reference())
