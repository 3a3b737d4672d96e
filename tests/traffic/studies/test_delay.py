"""The delay study's rules, on cases that can be worked out on paper."""

import json

import pytest

from tests.support.cli import qoslab
from topologies.reader import load_topology
from traffic.packets.stream import Measured
from traffic.studies.delay.flows import Flow
from traffic.studies.delay.lab import against_bounds
from traffic.studies.delay.rules import RULES

LINE = load_topology("linear:3").scaled(0.4)  # links of 4 Mbit/s


def tries(rule, flows):
    return {setting: len(admitted) for setting, admitted in RULES[rule](LINE, flows)}


def test_qjump_gives_each_sender_one_packet_an_epoch():
    got = tries("QJump", [Flow("h1", "h2", "control", 50)] * 100)
    assert got["n 40, P 128 B, R 4 Mbit/s"] == 20  # each flow's burst is two packets
    assert got["n 91, P 128 B, R 4 Mbit/s"] == 45  # 46.6 ms, and 3 ms behind a full frame
    assert got["n 92, P 128 B, R 4 Mbit/s"] == 0


def test_qjump_counts_a_fast_flow_as_several_senders():
    # In an epoch of 242 ms, 500 kbit/s are ten full frames.
    assert tries("QJump", [Flow("h1", "h3", "video", 400)] * 9)["n 40, P 1514 B, R 4 Mbit/s"] == 4


def test_silo_grows_a_burst_by_the_budget_of_the_link_before():
    # 50 ms hold 175,776 bits beside two full frames. A call's meter passes 6,086 at once, and
    # 86 kbit/s add 4,300 after one link.
    assert tries("Silo", [Flow("h1", "h2", "voice", 150)] * 40)["50 ms"] == 28
    two_links = tries("Silo", [Flow("h1", "h3", "voice", 150)] * 40)
    assert (two_links["50 ms"], two_links["100 ms"]) == (16, 0)


def test_late_and_lost_packets_are_not_within_the_bound():
    def stream(sent, max_delay_ms, delays):
        return Measured(sent, sum(delays.values()), 0, 0, 0, max_delay_ms, 0, 0, 1, delays=delays)

    streams = [stream(10, 136.0, {1400: 10}), stream(10, 30.4, {100: 6, 300: 2})]
    found = against_bounds(streams, [136.3, 15.2])
    assert found == pytest.approx({"within": 16 / 20, "worst": 2, "loss": 2 / 20})


@pytest.mark.slow
def test_the_brokers_admit_more_than_either_rule_at_its_best(tmp_path):
    shown = qoslab("experiment", "delay", "--quick", "--no-lab", "--out", tmp_path).stdout
    assert "mci, simulated: Flows admitted" in shown
    trials = json.loads((tmp_path / "results.json").read_text())["trials"]
    admitted = {trial["series"]: trial["measures"]["admitted"] for trial in trials}
    assert admitted["qoslab"] > admitted["Silo"] > admitted["QJump"] > 0
