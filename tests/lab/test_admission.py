"""The brokers, as processes that talk over TCP and program real switches."""

import os
import random
import re
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from controller.api.schema import ReservationRequest
from controller.brokers.records import Outcome
from controller.pipeline.tables import Table
from tests.support.cli import json_lines
from tests.support.lab import eventually


@pytest.mark.parametrize(
    ("dst", "rate", "path", "area"),
    [("D", "2M", "ACD", 1), ("L", "2M", "ACDEHIJL", 0), ("L", "5M", "ACDFEHIJL", 0)],
)
@pytest.mark.untimed
def test_the_papers_paths_come_out_and_carry_packets(hbb, dst, rate, path, area):
    (answer,) = json_lines(hbb.cli("reserve", "A", dst, "--rate", rate, "--json"))
    assert (answer["admitted"], answer["path"], answer["decided_by"]) == (True, list(path), area)
    (listed,) = json_lines(hbb.cli("list", "--json"))
    assert listed | {"carried_bps": None, "policed_packets": None} == answer  # read since then

    before = {arc: hbb.queues(*arc)["ef"].packets for arc in pairwise(path)}
    assert hbb.pings("A", dst)
    assert all(hbb.queues(*arc)["ef"].packets > packets for arc, packets in before.items())
    hbb.cli("release", answer["id"])
    assert hbb.leftovers() == []


@pytest.mark.untimed
def test_a_refusal_names_the_links_and_what_would_fit(hbb):
    said = hbb.cli("reserve", "A", "L", "--rate", "7M", code=3).stdout
    assert "A -> C has 6 Mbit/s free" in said
    assert "at most 6 Mbit/s would fit" in said
    assert hbb.leftovers() == []


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("A nowhere --rate 1M", "dst: unknown host 'nowhere'"),
        ("A h1 --rate 1M", "the same host"),
        ("A L --rate 0M", "--rate: a rate must be above zero"),
        ("A L --rate -1M", "--rate: a rate must be above zero"),
        ("A L --rate 2", "--rate: '2' has no unit"),
        ("A L --rate 1M --match udp:5001", "already reserved"),
        ("A L --rate 1M --match udp:0", "match: "),
        ("A L --rate 1M --class gold", "class: unknown class"),
    ],
)
@pytest.mark.untimed
def test_bad_requests_are_explained_and_change_nothing(hbb, words, complaint):
    held = hbb.reserve("A", "L", "1M", match="udp:5001")
    assert complaint in hbb.cli("reserve", *words.split(), code=2).stderr
    assert hbb.client.reservations() == ([held], [])


@pytest.mark.untimed
def test_reservations_on_one_path_share_an_lsp(hbb):
    answers = [hbb.reserve("A", "L", "40k", match=f"udp:{port}") for port in range(1, 21)]
    assert len({answer.labels for answer in answers}) == 1
    assert hbb.ofctl("dump-flows", "E", f"table={Table.LABEL:d}").count("mpls_label=") == 1
    assert hbb.ofctl("dump-meters", "A").count("kbps") == 20


def test_racing_requests_never_overbook_a_link(hbb):
    rng = random.Random(1)
    pairs = ["AD", "AL", "CD", "CI", "BJ", "DH", "HL", "IL", "FK", "LA", "DC"]
    requests = [
        ReservationRequest(*rng.choice(pairs), rng.randrange(50, 500) * 1000, match=f"udp:{port}")
        for port in range(1, 601)
    ]
    with ThreadPoolExecutor(150) as pool:
        answers = list(pool.map(lambda r: hbb.clients[r.rate_bps // 1000 % 3].reserve(r), requests))
    assert {answer.outcome for answer in answers} == {Outcome.ADMITTED, Outcome.REJECTED}
    admitted = [answer for answer in answers if answer.admitted]
    assert {answer.decided_by for answer in admitted} == {0, 1, 2}

    promised = Counter()
    for answer in admitted:
        promised.update(dict.fromkeys(pairwise(answer.path), answer.rate_bps))
    use = [rate_bps / hbb.topology.link(*arc).capacity_bps for arc, rate_bps in promised.items()]
    assert 0.95 < max(use) <= 1
    assert {(v.src, v.dst): v.booked_bps for v in hbb.client.links() if v.booked_bps} == promised
    metered = re.findall(r"kbps\D*(\d+)", "".join(hbb.dump("dump-meters").values()))
    assert sorted(int(kbps) * 1000 for kbps in metered) == sorted(a.rate_bps for a in admitted)

    with ThreadPoolExecutor(50) as pool:
        list(pool.map(lambda answer: hbb.client.release(answer.id), admitted))
    assert hbb.leftovers() == []
    assert [hbb.metric(area, "qoslab_lsps") for area in hbb.clients] == [0, 0, 0]


@pytest.mark.untimed
def test_without_the_parent_a_child_still_admits_inside_its_area(hbb):
    hbb.reserve("B", "K", "1M")
    hbb.cli("broker", 0, "stop")
    try:
        (inside,) = json_lines(hbb.cli("reserve", "A", "D", "--rate", "1M", "--json"))
        assert (inside["admitted"], inside["decided_by"]) == (True, 1)
        across = hbb.cli("reserve", "A", "L", "--rate", "1M", code=1)
        assert "the parent broker (area 0) is not answering" in across.stderr
        assert hbb.pings("A", "D")
        assert hbb.pings("B", "K")
    finally:
        hbb.cli("broker", 0, "start")
    hbb.reserve("A", "L", "1M")


@pytest.mark.untimed
def test_a_frozen_parent_is_given_up_on_and_leaks_nothing(hbb):
    hbb.lab.refresh()
    parent = hbb.lab.status.brokers[0].pid
    os.kill(parent, signal.SIGSTOP)
    try:
        answer = hbb.ask("A", "L", "1M", via=1)
    finally:
        os.kill(parent, signal.SIGCONT)
    assert answer.outcome is Outcome.UNAVAILABLE
    assert "parent" in answer.reason
    hbb.lab.set_broker(0, running=True)
    eventually(lambda: not hbb.leftovers(), "the parent to drop what it began")


@pytest.mark.parametrize("area", [0, 1])
@pytest.mark.untimed
def test_a_restarted_broker_keeps_its_reservations_and_rewrites_nothing(hbb, area):
    def ledger():
        return [(k.src, k.dst, k.status, k.booked_bps, k.available_bps) for k in hbb.client.links()]

    def ages():
        found = re.findall(r"duration=([\d.]+)s", "".join(hbb.dump("dump-flows").values()))
        return [float(age) for age in found]

    held = [hbb.reserve("A", "D", "1M"), hbb.reserve("A", "L", "1M")]
    booked, before = ledger(), ages()
    hbb.lab.set_broker(area, running=False)
    hbb.lab.set_broker(area, running=True)
    assert (hbb.client.reservations()[0], ledger()) == (held, booked)
    assert all(later > earlier for earlier, later in zip(before, ages(), strict=True))
    hbb.release_all()
    assert hbb.leftovers() == []


@pytest.mark.parametrize(("switch", "table"), [("I", Table.LABEL), ("A", Table.RESERVATION)])
@pytest.mark.untimed
def test_a_switch_that_refuses_leaves_nothing_half_installed(hbb, switch, table):
    full = f"--id=@t create Flow_Table flow_limit=0 -- set Bridge {switch} flow_tables:{table:d}=@t"
    hbb.run(None, "ovs-vsctl", "--", *full.split())
    try:
        answer = hbb.ask("A", "L", "2M")
    finally:
        hbb.run(None, "ovs-vsctl", "clear", "Bridge", switch, "flow_tables")
    assert answer.outcome is Outcome.UNAVAILABLE
    assert f"switch {switch} refused a flow: OFPFMFC_TABLE_FULL" in answer.reason
    assert hbb.leftovers() == []
    hbb.reserve("A", "L", "2M")


@pytest.mark.untimed
def test_metrics_follow_the_ledger(hbb):
    before = hbb.metric(1, "qoslab_decisions_total")
    hbb.reserve("A", "L", "2M")
    booked = [8 * hbb.metric(area, "qoslab_link_booked_bytes_per_second") for area in hbb.clients]
    assert booked == [2 * 2e6, 2 * 2e6, 3 * 2e6]
    assert hbb.metric(1, "qoslab_decisions_total") == before + 1
