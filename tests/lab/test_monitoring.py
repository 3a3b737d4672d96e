"""Real Prometheus on a lab under traffic, and `trace`."""

import json
import math
import re
import subprocess
from concurrent.futures import wait
from statistics import median
from urllib.parse import urlencode

import pytest

from controller.api.client import ApiClient
from controller.metrics.catalogue import METRICS, PREFIX
from tests.support.cli import json_lines
from tests.support.lab import eventually, running
from tests.support.manual import ROOT
from tests.support.stalls import attempts
from tests.support.tools import need
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream


@pytest.fixture(scope="module")
def lab():
    need("prometheus")
    with running("hbb-example", monitor=True) as bench:
        eventually(lambda: total(bench, "up") == 3, "Prometheus to find the brokers")
        yield bench


def query(lab, expression):
    path = "/api/v1/query?" + urlencode({"query": expression})
    reply = json.loads(ApiClient(lab.lab.status.prometheus).send("GET", path).body)
    assert reply["status"] == "success", (expression, reply)
    return [found for found in reply["data"]["result"] if not math.isnan(float(found["value"][1]))]


def total(lab, expression):
    return sum(float(found["value"][1]) for found in query(lab, expression))


def panel_queries(**variables):
    for path in (ROOT / "grafana/dashboards").glob("*.json"):
        board = json.loads(path.read_text())
        texts = [target["expr"] for panel in board["panels"] for target in panel["targets"]]
        for variable in board["templating"]["list"]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            texts.append(f'count by ({label}) ({series}) and on ({label}) {{{label}=~".+"}}')
        for text in texts:
            yield re.sub(r"\$([a-z_]+)", lambda name: variables[name[1]], text)


@pytest.mark.parametrize(
    "variables",
    [{"area": ".+", "link": ".+", "class": ".+"}, {"area": "1", "link": "A -> C", "class": "ef"}],
    ids=["all", "one link"],
)
def test_every_query_of_every_panel_gets_data(lab, variables):
    waiting = set(panel_queries(**variables, __rate_interval="5s"))
    assert len(waiting) > 30

    def all_have_answered():
        for dst in "DL":  # the child finds one path, and the parent the other
            lab.client.release(lab.reserve("A", dst, "1M", match="udp:1").id)
        lab.ask("A", "L", "7M")
        waiting.difference_update([text for text in waiting if query(lab, text)])
        print(waiting)
        return not waiting

    with lab.flooding(("A", "C")):
        eventually(all_have_answered, "data")


def test_carried_agrees_with_iperf_and_booked_with_the_ledger(lab):
    held = [lab.reserve("A", "L", "3M"), lab.reserve("C", "H", "500k", traffic_class="af2")]
    carried = '8 * rate(qoslab_link_sent_bytes_total{link="E -> H", class="ef"}[6s] offset 1s)'
    for attempt in attempts(lab):
        with attempt:
            witness = lab.iperf("A", "L", "2M", seconds=10)
            assert total(lab, carried) == pytest.approx(witness.rate_bps, rel=0.05)
    booked = query(lab, "8 * sum by (src, dst) (qoslab_link_booked_bytes_per_second)")
    shown = {(s["metric"]["src"], s["metric"]["dst"]): float(s["value"][1]) for s in booked}
    assert shown == {(link.src, link.dst): link.booked_bps for link in lab.client.links()}
    assert total(lab, "count(qoslab_link_up)") == 2 * len(lab.topology.links)
    for answer in held:
        lab.client.release(answer.id)


def test_trace_and_metrics_show_a_policed_flow_hop_by_hop(lab):
    flow = lab.reserve("A", "L", "2M", match="udp:5001")
    with Player(lab.lab) as player:
        measured = player.play(Stream("A", "L", 5001, Source(4_000_000), 1)).result()
    policed = measured.sent - measured.received
    eventually(lambda: total(lab, "qoslab_policed_packets_total") == policed > 0, "the metric")
    steps = json_lines(lab.cli("trace", flow.id, "--json"))
    assert [(step["switch"], step["label"]) for step in steps] == [
        *zip(flow.path, [*flow.labels, None], strict=True)
    ]
    assert (steps[0]["packets"], steps[0]["policed"]) == (measured.sent, policed)
    assert {(step["queue"], step["packets"]) for step in steps[1:-1]} == {("ef", measured.received)}
    assert steps[-1]["to"] == "h12"
    plain = lab.cli("trace", "A", "L", "--match", "udp:5002").stdout
    print(lab.cli("trace", flow.id).stdout, plain)
    assert (plain.count("be: "), "policed" in plain) == (6, False)
    lab.client.release(flow.id)


def test_list_tells_what_the_receiver_got_and_what_it_missed_also_across_a_resize(lab):
    def shown(flow):
        return lab.clients[2].reservation(flow.id)  # not its head-end

    def play(port, rate_bps):
        return player.play(Stream("A", "L", port, Source(rate_bps, 500), 4))

    for attempt in attempts(lab):
        lab.release_all()
        with attempt, Player(lab.lab) as player:
            fast = lab.reserve("A", "L", "1M", match="udp:5001", burst_bytes=10_000)
            polite = lab.reserve("A", "L", "1M", match="udp:5002", reverse_rate_bps=10**6)
            streams, rates = [play(5001, 2_000_000), play(5002, 500_000)], {}
            while not all(stream.done() for stream in streams):
                for answer in lab.public.client.reservations():
                    if answer.carried_bps is not None:
                        rates.setdefault(answer.id, []).append(answer.carried_bps)
                wait(streams, timeout=0.2)
            results = [stream.result() for stream in streams]
            for flow, measured in zip((fast, polite), results, strict=True):
                got_bps = measured.received * 500 * 8 / 4
                assert median(rates[flow.id]) == pytest.approx(got_bps, rel=0.05)
            assert set(rates[polite.pair]) == {0}
            # A resize clears the switch's counters.
            assert lab.public.client.resize(fast.id, "1200k").admitted
            again = player.play(Stream("A", "L", 5001, Source(6_000_000, 500), 1)).result()
            missed = sum(measured.sent - measured.received for measured in (results[0], again))
            eventually(lambda f=fast: shown(f).carried_bps == 0, "a reading after the last packet")
            policed = shown(fast).policed_packets
            print(f"policed {policed}, missed {missed}, carried {median(rates[fast.id])} bit/s")
            assert policed == pytest.approx(missed, rel=0.05) and missed > 1000
            assert shown(polite).policed_packets == 0
    assert re.search(rf"{fast.id} .* active +0 bit/s +{policed} ", lab.cli("list").stdout)
    assert json_lines(lab.cli("list", "--json"))[0]["policed_packets"] == policed
    lab.release_all()


def test_promtool_passes_what_a_broker_serves_which_is_the_whole_catalogue(lab):
    lab.ask("A", "L", "7M")
    text = lab.clients[1].send("GET", "/metrics").body.decode()
    subprocess.run([need("promtool"), "check", "metrics"], input=text, text=True, check=True)
    assert set(re.findall(rf"# TYPE {PREFIX}(\w+)", text)) == set(METRICS)
