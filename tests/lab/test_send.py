"""`send` and `capture`, with iperf3 and tshark as witnesses."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.request import Request, urlopen

import pytest

from tests.support.cli import QOSLAB, json_lines, qoslab
from tests.support.lab import eventually
from tests.support.stalls import attempts, timing
from tests.support.tools import need


def send(bench, *words):
    (line,) = json_lines(bench.cli("send", *words, "--json"))
    return line


@contextmanager
def started(bench, command, *words, until):
    """Enters when the command has said `until`."""
    words = [*QOSLAB, command, "--name", bench.lab.name, *words]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert any(until.encode() in line for line in process.stderr)
            yield process
        finally:
            process.kill()


def decoded(pcap, *fields):
    """The different rows that tshark finds for the packets to port 5004."""
    words = [need("tshark"), "-n", "-r", "-", "-Y", "udp.dstport == 5004", "-T", "fields"]
    words += [f"-e{field}" for field in fields]
    done = subprocess.run(words, input=pcap, capture_output=True, check=True, timeout=120)
    return {tuple(line.split("\t")) for line in done.stdout.decode().splitlines()}


def test_send_agrees_with_iperf3_and_blames_a_sender_that_is_too_fast(hbb):
    """Each sends twice the rate of a policer of its own, at the same time."""
    for port in (5001, 5004):
        hbb.reserve("A", "B", "1M", match=f"udp:{port}")
    for attempt in attempts(hbb):
        with attempt, ThreadPoolExecutor() as pool:
            witness = pool.submit(hbb.iperf, "A", "B", "2M", frame_bytes=1442, seconds=4)
            got = send(hbb, "A", "B", "--rate", "2M", "--frame", "1442B", "--duration", "4s")
            print(got, witness.result())
            with timing():
                assert got["loss"] == pytest.approx(witness.result().loss, rel=0.05)
                assert got["rate_bps"] == pytest.approx(witness.result().rate_bps, rel=0.05)
            assert got["verdict"] == "too-fast"
            assert f"The policer dropped {got['sent'] - got['received']} packets" in got["reason"]


def test_a_call_suffers_beside_a_background_flood_until_it_is_reserved(hbb, tmp_path):
    call = "A", "L", "--profile", "g711", "--duration", "1.5s"
    flood = send(hbb, "I", "L", "--rate", "2M", "--background")
    try:
        eventually(lambda: hbb.queues("I", "L")["be"].drops, "the link to fill")
        before = hbb.public.send("A", "L", profile="g711", duration="1s").result()
        assert before.mos < 4 and before.mean_delay_ms <= before.p99_delay_ms
        held = hbb.public.client.reserve("A", "L", profile="g711", max_delay="150ms")
        for attempt in attempts(hbb):
            with attempt:
                got = send(hbb, *call, "--plot", tmp_path / "call.svg")
                assert got["reservation"] == held.id
                with timing():
                    assert got["verdict"] == "kept"
                    assert got["mos"] > 4.2 and got["max_delay_ms"] <= held.delay_bound_ms
        assert "proven bound" in (tmp_path / "call.svg").read_text()
    finally:
        stopped = send(hbb, "--stop")
    assert stopped["id"] == flood["id"] and stopped["received"] < stopped["sent"]


@pytest.mark.untimed
def test_a_cut_link_is_the_networks_fault_and_ctrl_c_still_gives_the_figures(hbb):
    held = hbb.reserve("A", "B", "2M")
    words = "A", "B", "--rate", "1M", "--frame", "100B", "--duration", "2min", "--json"
    with started(hbb, "send", *words, until=" s: sent") as process:
        hbb.lab.set_link(*held.path, up=False)
        try:
            process.send_signal(signal.SIGINT)
            got = json.loads(process.communicate(timeout=60)[0])
        finally:
            hbb.lab.set_link(*held.path, up=True)
    assert process.returncode == 0
    assert got["verdict"] == "failed" and 0 < got["received"] < got["sent"]


@pytest.mark.untimed
def test_tshark_finds_the_labels_and_classes_in_a_capture(hbb, tmp_path):
    there = hbb.reserve("E", "H", "200k", traffic_class="af3")
    back = hbb.reserve("H", "E", "200k")
    flows = [
        hbb.public.send(a.src, a.dst, profile="g711", to="udp:5004", duration="2min")
        for a in (there, back)
    ]
    src, dst = map(hbb.public.address, "EH")
    try:
        eventually(lambda: hbb.queues("H", "E")["ef"].packets, "the calls to begin")
        file, user = tmp_path / "link.pcap", {"SUDO_UID": "1234", "SUDO_GID": "5678"}
        words = "capture", "E", "H", "--out", file, "--duration", "1s", "--name", hbb.lab.name
        qoslab(*words, env=os.environ | user)
        assert (file.stat().st_uid, file.stat().st_gid) == (1234, 5678)
        assert decoded(
            file.read_bytes(), "ip.src", "mpls.label", "mpls.exp", "ip.dsfield.dscp"
        ) == {
            (src, str(there.labels[0]), "3", "26"),
            (dst, str(back.labels[0]), "5", "46"),
        }

        words = there.src, "E", "--one-way", "--out", "-", "--duration", "2min"
        with started(hbb, "capture", *words, until="capturing") as process:
            pcap = process.stdout.read(5000)
            process.send_signal(signal.SIGINT)
            pcap += process.stdout.read()
            assert process.wait() == 0
        assert decoded(pcap, "ip.src", "mpls.label") == {(src, "")}
    finally:
        for flow in flows:
            flow.stop()
    assert all(flow.result().sent < 6000 for flow in flows)
    assert "A has links to" in hbb.cli("capture", "A", "L", "--out", file, code=2).stderr


@pytest.mark.untimed
def test_the_command_and_the_api_share_their_flows(hbb):
    def ask(method, path="", body=None):
        data = body and json.dumps(body).encode()
        request = Request(f"{hbb.lab.status.api}/v1/flows{path}", data, method=method)
        with urlopen(request, timeout=60) as reply:
            return json.load(reply)

    def sending():
        return [flow["id"] for flow in ask("GET") if flow["running"]]

    call = ask("POST", body={"src": "A", "dst": "C", "profile": "g711"})
    tcp = send(hbb, "A", "B", "--rate", "100k", "--to", "tcp:80", "--background")
    assert sending() == [call["id"], tcp["id"]]
    stopped = send(hbb, "A", "C", "--stop")
    assert (stopped["id"], stopped["received"] > 0, sending()) == (call["id"], True, [tcp["id"]])
    assert ask("DELETE", f"/{tcp['id']}")["result"]["received"] > 0
    assert sending() == []

    other = hbb.public.send("A", "B", "100k", to="udp:7", duration="2min")
    try:
        eventually(lambda: ":7 " in hbb.run("B", "ss", "-uan"), "another program to take the port")
        words = "A", "B", "--rate", "100k", "--to", "udp:7", "--background"
        assert "its own port" in hbb.cli("send", *words, code=2).stderr
    finally:
        other.stop()
