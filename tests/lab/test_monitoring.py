"""Real Prometheus on a lab under traffic, and `trace`."""

import json
import math
import re
import subprocess
import time
from collections import Counter
from functools import partial
from urllib.parse import urlencode

import pytest

from controller.api.client import ApiClient
from controller.metrics.catalogue import METRICS, PREFIX
from controller.routing.network_calculus import limits_bits
from tests.support.cli import json_lines
from tests.support.lab import eventually, running
from tests.support.panels import BOARDS, PANELS, RANGE_S, edges, fault_of, filled, lines, render
from tests.support.stalls import attempts, check_rate, timing
from tests.support.tools import need
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream


@pytest.fixture(scope="module")
def lab():
    need("prometheus")
    with running("hbb-example", monitor=True) as bench:
        eventually(lambda: total(bench, "up") == 3, "Prometheus to find the brokers")
        yield bench


def ask(lab, route, **parameters):
    path = f"/api/v1/{route}?{urlencode(parameters)}"
    reply = json.loads(ApiClient(lab.lab.status.prometheus).send("GET", path).body)
    assert reply["status"] == "success", (parameters, reply)
    return reply["data"]["result"]


def query(lab, expression):
    result = ask(lab, "query", query=expression)
    return [found for found in result if not math.isnan(float(found["value"][1]))]


def total(lab, expression):
    return sum(float(found["value"][1]) for found in query(lab, expression))


def result_of(lab, target, chosen=None):
    """Asks as Grafana does."""
    now, text = int(time.time()), filled(target["expr"], chosen)
    if target.get("instant"):
        return ask(lab, "query", query=text)
    return ask(lab, "query_range", query=text, start=now - RANGE_S, end=now, step=1)


def test_every_variable_of_every_dashboard_offers_values(lab):
    for variable in (variable for board in BOARDS for variable in board["templating"]["list"]):
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        text = f'count by ({label}) ({filled(series)}) and on ({label}) {{{label}=~".+"}}'
        eventually(lambda t=text: len(query(lab, t)) > 1, f"values of {variable['name']}")


def test_every_panel_shows_what_the_lab_does(lab):
    def all_are_drawn(chosen):
        for dst in "DL":  # the child finds one path, and the parent the other
            lab.client.release(lab.reserve("A", dst, "1M", match="udp:1").id)
        lab.ask("A", "L", "7M")
        empty = []

        def answer(target):
            if not (result := result_of(lab, target, chosen)):
                empty.append(target["expr"])
            return result

        grafana = render(PANELS.values(), answer)
        shown.update(zip(PANELS, grafana["panels"], strict=True))
        faults = {title: fault_of(panel, shown[title], grafana) for title, panel in PANELS.items()}
        print({title: fault for title, fault in faults.items() if fault}, empty)
        return not empty and not any(faults.values())

    def flooded_link_is_full():
        grafana = render([PANELS["Topology"]], partial(result_of, lab))
        rates = {(e["source"], e["target"]): e["mainstat"] for e in edges(grafana["panels"][0])}
        assert rates.keys() >= {arc for link in lab.topology.links for arc in link.arcs}
        print("A -> C carries", rates["A", "C"], "Mbit/s")
        share = 1e6 * rates["A", "C"] / lab.topology.link("A", "C").capacity_bps
        return 0.8 < share < 1.1 and rates["C", "A"] < 0.1

    shown = {}
    call = lab.public.client.reserve("A", "C", profile="g711", max_delay="50ms", match="udp:2")
    (part,) = (part for part in call.bound_parts if (part.src, part.dst) == ("A", "C"))
    one_link = {"area": "1", "link": "A -> C", "class": f"(ef|{part.queue})"}
    with lab.flooding(("A", "C")):
        for chosen in (None, one_link):
            eventually(partial(all_are_drawn, chosen), "every panel", 60)
        eventually(flooded_link_is_full, "the rate in the topology")
    (line,) = lines(shown["Booked bursts"])
    limit_bits = limits_bits(lab.topology.link("A", "C").capacity_bps, (part.budget_ms,))[0]
    assert line["legend"] == f"A -> C {part.queue}" and line["text"].endswith("%")
    assert line["values"][-1] == pytest.approx(8 * part.burst_bytes / limit_bits, rel=0.01)
    assert shown["Queues in use"]["stats"] == [{"text": "1", "red": False}]
    lab.client.release(call.id)


def test_carried_agrees_with_iperf_and_booked_with_the_ledger(lab):
    held = [lab.reserve("A", "L", "3M"), lab.reserve("C", "H", "500k", traffic_class="af2")]
    carried = '8 * rate(qoslab_link_sent_bytes_total{link="E -> H", class="ef"}[6s] offset 1s)'
    for attempt in attempts(lab):
        with attempt:
            witness = lab.iperf("A", "L", "2M", seconds=10)
            check_rate(total(lab, carried), witness.rate_bps, rel=0.05, seconds=6)
    booked = query(lab, "8 * sum by (src, dst) (qoslab_link_booked_bytes_per_second)")
    shown = {(s["metric"]["src"], s["metric"]["dst"]): float(s["value"][1]) for s in booked}
    assert shown == {(link.src, link.dst): link.booked_bps for link in lab.client.links()}
    assert total(lab, "count(qoslab_link_up)") == 2 * len(lab.topology.links)
    for answer in held:
        lab.client.release(answer.id)


def test_trace_and_metrics_show_a_policed_flow_hop_by_hop(lab):
    began = time.monotonic()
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
    probes = 1 + (time.monotonic() - began) / 0.9  # they pass the label's entries too
    for step in steps[1:-1]:
        assert step["queue"] == "ef" and 0 <= step["packets"] - measured.received <= probes
    assert steps[-1]["to"] == "h12"
    plain = lab.cli("trace", "A", "L", "--match", "udp:5002").stdout
    print(lab.cli("trace", flow.id).stdout, plain)
    assert (plain.count("be: "), "policed" in plain) == (6, False)
    lab.client.release(flow.id)


def test_list_tells_what_the_receiver_got_and_what_it_missed_also_across_a_resize(lab):
    def shown(flow):
        return lab.clients[2].reservation(flow.id)  # not its head-end

    def rates():
        return {answer.id: answer.carried_bps for answer in lab.public.client.reservations()}

    def carried_during(streams):
        """Adds up the rates over time. One reading alone depends on when the switch was run."""
        bits, then_s, last = Counter(), time.monotonic(), rates()
        deadline_s = then_s + 30
        while any(last.values()) or not all(stream.done() for stream in streams):
            time.sleep(0.05)
            new, now_s = rates(), time.monotonic()
            assert now_s < deadline_s and None not in new.values(), new
            bits.update({flow: rate_bps * (now_s - then_s) for flow, rate_bps in last.items()})
            last, then_s = new, now_s
        return bits

    def play(port, rate_bps, duration_s=4):
        return player.play(Stream("A", "L", port, Source(rate_bps, 500), duration_s))

    for attempt in attempts(lab):
        lab.release_all()
        with attempt, Player(lab.lab) as player:
            fast = lab.reserve("A", "L", "1M", match="udp:5001", burst_bytes=10_000)
            polite = lab.reserve("A", "L", "1M", match="udp:5002", reverse_rate_bps=10**6)
            eventually(lambda: set(rates().values()) == {0}, "the first readings")
            streams = [play(5001, 2_000_000), play(5002, 500_000)]
            carried_bits = carried_during(streams)
            results = [stream.result() for stream in streams]
            for flow, measured in zip((fast, polite), results, strict=True):
                received_bits = measured.received * 500 * 8
                print(f"carried {carried_bits[flow.id]:.0f} bits, received {received_bits}")
                with timing():
                    assert carried_bits[flow.id] == pytest.approx(received_bits, rel=0.05)
            assert carried_bits[polite.pair] == 0
            # A resize clears the switch's counters.
            assert lab.public.client.resize(fast.id, "1200k").admitted
            carried_during([last := play(5001, 6_000_000, duration_s=2)])
            again = last.result()
            missed = sum(measured.sent - measured.received for measured in (results[0], again))
            policed = shown(fast).policed_packets
            print(f"policed {policed}, missed {missed}")
            with timing():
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
