from collections import Counter
from itertools import pairwise

import pytest
from msgspec.structs import replace

from controller.brokers.settings import Settings
from controller.routing import ALGORITHMS
from tests.support.cli import json_lines, qoslab
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.simulator.replay import replay_file
from traffic.simulator.simulator import Simulator
from traffic.studies.routing.fluid_bound import most_carried_bps, upper_bound
from traffic.workloads.call import Call
from traffic.workloads.workload import Traffic, Workload
from traffic.workloads.workload_file import load_workload

M = 10**6
HBB, MCI = load_topology("hbb-example"), load_topology("mci")
BUSY = replace(load_workload("cbr", MCI).scaled("calls", 2.5), duration_s=14, warm_up_s=6)


def test_blocking_on_one_link_follows_erlangs_formula():
    erlangs, blocked = 7, 1.0
    for circuits in range(1, 10):
        blocked = erlangs * blocked / (circuits + erlangs * blocked)
    calls = Traffic(Call(0, "", "", M, 0), arrivals_per_s=2 * erlangs, holding_s=(1.0,))
    result = trials.simulated(load_topology("linear:2"), Settings(), Workload((calls,), 800, 5))
    assert 1 - result.measures["call_acceptance"] == pytest.approx(blocked, abs=0.015)
    assert result.measures["mean_utilisation"] == pytest.approx(0.7 * (1 - blocked), abs=0.02)


def test_the_summary_of_a_worked_case():
    simulator = Simulator(HBB, Settings())
    calls = [("h4", 3 * M), ("h4", 3 * M), ("h12", 2 * M)]
    list(simulator.replay(Call(0, "h1", dst, rate_bps, 10) for dst, rate_bps in calls))
    summary = simulator.summary()
    assert (summary.calls, summary.admitted, summary.bandwidth_acceptance) == (3, 2, 6 / 8)
    assert (summary.peak_utilisation, summary.mean_utilisation) == (1, 12 / (2 * 98))
    assert (summary.cache_hits, summary.parent_share, summary.mean_hops) == (1 / 3, 1 / 3, 2)


@pytest.mark.parametrize("routing", ALGORITHMS)
def test_no_algorithm_overbooks_or_beats_the_bound(routing):
    calls, live, carried_bits = list(BUSY.calls(MCI)), [], 0
    booked = Counter()
    for call, decision in zip(
        calls, Simulator(MCI, Settings(routing=routing)).replay(calls), strict=True
    ):
        for old, path in [held for held in live if held[0].end_s <= call.time_s]:
            live.remove((old, path))
            booked.subtract(dict.fromkeys(pairwise(path), old.rate_bps))
        live.append((call, decision.path))
        for arc in pairwise(decision.path):
            booked[arc] += call.rate_bps
            assert booked[arc] <= MCI.reservable_bps(MCI.link(*arc))
        carried_bits += bool(decision.path) * bits_in_window(call)
    bound = upper_bound(MCI, BUSY).measures["bandwidth_acceptance"]
    assert 0.4 < carried_bits / sum(map(bits_in_window, calls)) <= bound < 1


def bits_in_window(call):
    return call.rate_bps * max(
        0, min(call.end_s, BUSY.duration_s) - max(call.time_s, BUSY.warm_up_s)
    )


def test_the_bound_of_worked_cases():
    assert most_carried_bps(HBB, {("A", "L"): 50 * M}) == pytest.approx(8 * M)  # the cut round D
    line = load_topology("linear:3")  # two short calls are worth more than the long one
    demands = {("s1", "s3"): 9 * M, ("s1", "s2"): 6 * M, ("s2", "s3"): 6 * M}
    assert most_carried_bps(line, demands) == pytest.approx(15 * M)


def test_a_trace_is_answered_in_file_order_and_an_ending_frees_room_at_once(tmp_path):
    trace = tmp_path / "calls.csv"
    rows = ["0.3,A,D,6M,1", "0.1,A,D,6M,0.2", "0.2,A,D,6M,1", "5,A,L,5M,1"]
    trace.write_text("\n".join(["time,src,dst,rate,duration", *rows]))
    answers = json_lines(qoslab("simulate", "hbb-example", "--requests", trace, "--json"))
    assert ["".join(answer["path"]) for answer in answers] == ["ACD", "ACD", "", "ACDFEHIJL"]
    assert "not enough bandwidth" in answers[2]["reason"]


def test_a_bad_last_row_is_found_before_anything_is_printed(tmp_path):
    trace = tmp_path / "calls.csv"
    trace.write_text("time,src,dst,rate,duration\n2,A,D,1M,1\n1,A,D,1M,1\n3,A,D,1,1\n")
    done = qoslab("simulate", "hbb-example", "--requests", trace, "--json", code=2)
    assert (done.stdout, "line 4: rate" in done.stderr) == ("", True)


def test_two_runs_with_one_seed_print_the_same():
    words = "simulate", "hbb-example", "--requests", "cbr", "--json", "--routing", "priced"
    assert qoslab(*words).stdout == qoslab(*words).stdout != qoslab(*words, "--seed", 2).stdout


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("return 1 / 0", "raised ZeroDivisionError: division by zero (%s, line 2)"),
        ("return [src, dst]", "returned ["),
        ("return 7", "returned 7"),
        ("return (", "cannot import 'mine': SyntaxError"),
    ],
)
def test_a_users_broken_algorithm_is_explained(tmp_path, body, complaint):
    module = tmp_path / "mine.py"
    module.write_text(f"def route(graph, src, dst, rate_bps):\n    {body}\n")
    words = "simulate", "mci", "--requests", "cbr", "--routing", "mine:route"
    assert complaint.replace("%s", str(module)) in qoslab(*words, code=2, cwd=tmp_path).stderr


def test_the_way_back_ends_with_its_call_though_the_way_there_was_preempted():
    simulator = Simulator(load_topology("linear:2"), Settings())
    calls = [
        Call(0, "h1", "h2", 9 * M, 10, reverse_rate_bps=9 * M),
        Call(1, "h1", "h2", 9 * M, 1, priority=0),
        Call(20, "h2", "h1", 9 * M, 1),
    ]
    list(simulator.replay(calls))
    summary = simulator.summary()
    assert (summary.admitted, summary.preempted) == (3, 1)


@pytest.mark.parametrize(
    "text",
    [
        "{duration: 9s, trace: calls.csv}",
        "{duration: 9s, traffic: [{arrivals: 2/s, holding: 5s, rate: 5M, priority: 0},"
        " {arrivals: 9/s, holding: 5s, rate: 5M}]}",
    ],
)
def test_a_workload_may_have_priorities(tmp_path, text):
    rows = "time,src,dst,rate,duration,priority\n0,h1,h2,9M,5,\n1,h1,h2,9M,5,0\n"
    (tmp_path / "calls.csv").write_text(rows)
    (path := tmp_path / "ranked.yaml").write_text(text)
    pair = load_topology("linear:2")
    assert trials.simulated(pair, Settings(), load_workload(str(path), pair)).measures["preempted"]
    simulator, decisions = replay_file(str(path), pair, Settings())
    list(decisions)
    assert simulator.summary().preempted
