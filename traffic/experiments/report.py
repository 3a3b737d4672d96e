"""Writes a study's results: CSV, JSON, and one HTML page that needs no other file."""

import csv
import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2
import msgspec
from msgspec.structs import asdict

from traffic.experiments.estimates import half_width
from traffic.experiments.findings import flag_warning
from traffic.experiments.plots import as_data_url, plot_measure
from traffic.experiments.study import Measure, Picture, Results, ResultTable, Study, Sweep, x_text

FORMAT_VERSION = 1


def table_of(results: Results, measure: Measure, x_title: str) -> ResultTable:
    rows = [
        [series, *results.row(series, measure.key, measure.unit)]
        for series in results.series
        if any(results.values(series, x, measure.key) for x in results.xs)
    ]
    return ResultTable(measure.heading, [x_title, *map(x_text, results.xs)], rows)


def flags_of(results: Results) -> list[str]:
    return [
        f"{trial.series} at {x_text(trial.x)}, seed {trial.seed}: {flag}"
        + (f" (on {result.machine})" if result.machine else "")
        for trial, result in results.done
        for flag in result.flags
    ]


def write_report(study: Study, results: Sequence[Results], folder: Path) -> None:
    sweeps = list(zip(study.sweeps, results, strict=True))
    points = [point for sweep, found in sweeps for point in _points(sweep, found)]
    trials, calls = [], list[dict[str, object]]()
    for sweep, found in sweeps:
        for trial, result in found.done:
            run = {"sweep": sweep.title, "series": trial.series, "x": trial.x, "seed": trial.seed}
            trials.append(run | {key: it for key, it in asdict(result).items() if it is not None})
            calls += (run | call for call in result.details.get("calls", ()))
    _write_csv(folder / "results.csv", points)
    if calls:
        _write_csv(folder / "calls.csv", calls)
    else:  # an earlier study's would pass for this one's
        (folder / "calls.csv").unlink(missing_ok=True)
    document = {
        "version": FORMAT_VERSION,
        "name": study.name,
        "settings": {sweep.title: sweep.settings for sweep in study.sweeps},
        "points": points,
        "trials": trials,
    }
    (folder / "results.json").write_bytes(msgspec.json.encode(document))
    (folder / "report.html").write_text(_page(study, sweeps), encoding="utf-8")


def _points(sweep: Sweep, results: Results) -> Iterable[dict[str, object]]:
    keys = dict.fromkeys(key for _, result in results.done for key in result.measures)
    for series in results.series:
        for x in results.xs:
            for key in keys:
                if estimate := results.estimate(series, x, key):
                    low, high = estimate.interval or (None, None)
                    yield {
                        "sweep": sweep.title,
                        "source": "lab" if sweep.in_lab else "simulated",
                        "series": series,
                        "x": x,
                        "measure": key,
                        "mean": estimate.mean,
                        "ci95": half_width(results.values(series, x, key)),
                        "seeds": estimate.seeds,
                        "flagged": any(result.flags for result in results.at(series, x)),
                        "ci95_low": low,
                        "ci95_high": high,
                        "count": estimate.calls,
                    }


def _write_csv(path: Path, rows: list[dict[str, object]]) -> None:
    def as_text(cell: object) -> object:
        """A spreadsheet would run a name that starts like a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: as_text(cell) for key, cell in row.items()} for row in rows)


def _page(study: Study, sweeps: list[tuple[Sweep, Results]]) -> str:
    sections = []
    for sweep, results in sweeps:
        finding, summaries = sweep.finding(results), sweep.summaries(results)
        charts = []
        for measure in sweep.measures:
            if (table := table_of(results, measure, sweep.x_title)).rows:
                plot = None
                if not (finding.plot and finding.plot.title == table.title):
                    plot = plot_measure(results, measure, sweep.x_title, finding.focus)
                charts.append((table, measure.paper, plot))
        sections.append(
            {
                "sweep": sweep,
                "finding": finding,
                "warning": flag_warning(results),
                "seeds": len({trial.seed for trial in sweep.trials}),
                "flags": flags_of(results),
                "tables": [found for found in summaries if isinstance(found, ResultTable)],
                "pictures": [found for found in summaries if isinstance(found, Picture)],
                "charts": charts,
            }
        )
    machine = f"qoslab {version('qoslab')}, {platform.system()}, {os.cpu_count()} cores"
    if used := {result.machine for _, results in sweeps for _, result in results.done} - {None}:
        machine += f"; the runs were on {', '.join(sorted(map(str, used)))}"
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    return page.render(study=study, sections=sections, machine=machine, url=as_data_url)
