"""What a report says of results that are made up for the purpose."""

import csv
import re
from random import Random

import pytest

from traffic.experiments import trials
from traffic.experiments.findings import Comparison
from traffic.experiments.report import write_report
from traffic.experiments.study import Effort, Measure, Result, Results, Study, Sweep, Trial
from traffic.studies import load_study

DELAY = Comparison(Measure("delay_ms", "Delay", "ms"), "the delay", "load", "At load {}", True)
SUCCESS = Comparison(Measure("success", "Success", "%"), "success", "load", "At load {}")


def results(key, x=1, calls=0, flags=(), **series):
    return Results(
        [
            (Trial(name, x, seed, print, ()), Result({key: value}, [*flags], counts={key: calls}))
            for name, values in series.items()
            for seed, value in enumerate(values)
        ]
    )


def said(**series):
    return DELAY.finding(results("delay_ms", **series)).text


def report_of(found, folder, comparison=DELAY):
    runs = [trial for trial, _ in found.done]
    sweep = Sweep("one", "load", [comparison.measure], runs, comparison.finding)
    write_report(Study("s", "Title", "", [sweep]), [found], folder)
    with (folder / "results.csv").open() as file:
        return (folder / "report.html").read_text(), list(csv.DictReader(file))


def test_the_leader_comes_from_the_data():
    low, high = [10, 11, 12], [30, 31, 35]
    assert said(a=low, b=high) == "At load 1, the delay is 11.0 ms with a, and 32.0 ms with b."
    assert said(a=high, b=low) == "At load 1, the delay is 11.0 ms with b, and 32.0 ms with a."
    assert said(a=low, b=[50] * 3, c=high).endswith("Of all 3, it is highest with b, at 50 ms.")


@pytest.mark.parametrize(
    ("a", "b", "ending"),
    [
        ([10], [30], "With one seed, the difference may be chance."),
        ([10, 20, 30], [31, 22, 13], "intervals overlap, so the difference may be chance."),
        ([10, 20, 30], [12, 23, 34], "seed by seed the two differ by 3.00 ms (0.52 to 5.48)."),
        ([10, 20], [20, 10], "the delay is 15.0 ms with a and with b."),
    ],
)
def test_it_claims_no_more_than_the_seeds_show(a, b, ending):
    assert said(a=a, b=b).endswith(ending)


def test_a_lead_that_is_lost_at_another_load_is_mentioned():
    light, heavy = results("delay_ms", 1, a=[2], b=[1]), results("delay_ms", 2, a=[3], b=[9])
    text = DELAY.finding(Results([*light.done, *heavy.done])).text
    assert text.startswith("At load 2, the delay is 3 ms with a, and 9 ms with b.")
    assert "not the same everywhere. At load 1, the delay is 1 ms with b, and 2 ms with a." in text


def test_all_of_a_few_calls_is_not_certainty():
    text = SUCCESS.finding(results("success", calls=28, a=[1.0])).text
    assert "100.0% (of 28, so probably at least 87.7%) with a" in text


def test_a_measure_that_no_run_has_is_no_finding(tmp_path):
    page, _ = report_of(results("other", a=[1]), tmp_path)
    assert "No run measured the delay." in page and "<img" not in page


def test_the_finding_its_warning_and_its_plot_come_before_any_table(tmp_path):
    page, _ = report_of(results("delay_ms", flags=["it stalled"], a=[1], b=[2]), tmp_path)
    order = "the delay is 1 ms with a", "2 of the 2 runs were flagged", "<img", "<dl", "<table"
    assert sorted(order, key=page.index) == [*order]


def test_a_plot_of_twelve_series_names_three():
    runs = [results("delay_ms", x, **{f"s{n}": [n * x] for n in range(12)}).done for x in (1, 2)]
    figure = DELAY.finding(Results(runs[0] + runs[1])).plot.figure
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["s0", "s1", "s11", "9 others"]


@pytest.mark.parametrize(
    ("key", "values", "calls", "expected"),
    [
        ("delay_ms", [1, 9], 0, (0, 55.825)),
        ("ef_loss", [0, 0.5], 0, (0, 1)),
        ("worst", [0.9, 1.0], 0, (0.3147, 1.5853)),  # a delay can be over its bound
        ("success", [1.0], 28, (0.8766, 1)),
    ],
)
def test_an_interval_stays_where_its_measure_can_be(tmp_path, key, values, calls, expected):
    _, (row,) = report_of(results(key, calls=calls, a=values), tmp_path)
    assert (float(row["ci95_low"]), float(row["ci95_high"])) == pytest.approx(expected, abs=1e-3)
    assert row["count"] == str(calls or "")


def made_up_lab_run(rng):
    keys = [measure.key for measure in trials.IN_LAB]
    keys += [f"{name}_{key}" for name in ("ef", "af3") for key in ("loss", "mean_delay_ms")]
    keys += ["ef_success", "af_success", "useful_mbit", "af4_delay_ms", "flows"]
    keys += [prefix + key for prefix in ("", "all_") for key in ("within", "worst", "loss")]
    call = {"congested": True, "mean_delay_ms": 3, "bound_ms": 20, "max_delay_ms": 9 * rng.random()}
    details = {"calls": [call], "ef_delays": [(5, 1), (9, 2)], "links": [("EGW", "ER0", 0.5)]}
    counts = dict.fromkeys(("call_acceptance", "ef_success", "af_success"), 100)
    return Result({key: rng.random() for key in keys} | {"packets": 1000}, [], details, counts)


@pytest.mark.parametrize("name", ["hbb", "routing", "path-queue", "class-routing", "delay"])
def test_the_finding_of_each_lab_sweep_follows_its_results(name):
    for sweep in (sweep for sweep in load_study(name, Effort(True, 2)).sweeps if sweep.in_lab):
        one, other = (
            Results([(trial, made_up_lab_run(rng)) for trial in sweep.trials])
            for rng in (Random(1), Random(2))
        )
        finding = sweep.finding(one)
        assert finding.plot and finding.text != sweep.finding(other).text
        assert not re.search(r"\bnan\b|[Nn]o run", finding.text)
        for table in (found for found in sweep.summaries(one) if hasattr(found, "rows")):
            assert all(table.header) and {len(row) for row in table.rows} == {len(table.header)}
