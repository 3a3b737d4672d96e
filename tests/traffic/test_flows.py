"""A lab's flows, from the API through the service's socket, without real packets."""

import socket
import threading
from contextlib import suppress
from functools import partial

import pytest

from controller.api.flows import MAX_DURATION_S, ask_lab
from controller.api.routes import create_app
from tests.support.backend import ACCESS, TOKENS, Backend
from tests.support.flows import flows_without_a_lab
from topologies.errors import LabError
from topologies.reader import load_topology
from traffic.flow_service import answer
from traffic.flows import KEPT_S, MAX_FLOWS, summarise
from traffic.packets.stream import Sample, Source

URL = "/v1/flows"
CALL = {"src": "A", "dst": "L", "profile": "G.711"}
FLOOD = {"src": "A", "dst": "L", "rate_bps": 2_000_000}


@pytest.fixture
def service(tmp_path_factory):
    flows, player = flows_without_a_lab(load_topology("hbb-example"))
    address = str(tmp_path_factory.mktemp("flows") / "s")

    def serve():
        with suppress(OSError):
            while True:
                answer(flows, listener.accept()[0])

    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        (thread := threading.Thread(target=serve)).start()
        yield partial(ask_lab, address=address), player
        listener.shutdown(socket.SHUT_RDWR)
        thread.join()


@pytest.fixture
def api(service):
    return create_app(Backend(), flows=service[0]).test_client()


@pytest.fixture
def player(service):
    return service[1]


def test_a_call_is_started_sampled_stopped_and_then_forgotten(api, player):
    started = api.post(URL, json=CALL | {"duration_s": 30})
    expected = {"src": "h1", "dst": "h12", "to": "udp:5004", "rate_bps": 85_600, "profile": "g711"}
    assert (started.status_code, started.json | expected) == (201, started.json)
    ((stream, hear, _),) = player.played
    assert (stream.source.frame_bytes, stream.port, stream.duration_s) == (214, 5004, 30)
    for quarter in range(2, 4 * (KEPT_S + 2) + 1):
        player.now = quarter / 4
        hear(Sample(player.now, 12, 12, 85_600, 2.0, 3.0, 12))
    (flow,) = api.get(URL).json
    assert [sample["at_s"] for sample in flow["samples"]] == list(range(3, KEPT_S + 3))
    assert (flow["running"], flow["result"], player.is_open) == (True, None, True)

    ended = api.delete(f"{URL}/{flow['id']}").json
    assert (ended["running"], ended["result"]["received"]) == (False, 9)
    assert (len(api.get(URL).json), player.is_open) == (1, False)
    player.now += KEPT_S + 1
    assert api.get(URL).json == []
    assert api.delete(f"{URL}/{flow['id']}").status_code == 404


def test_a_listed_flow_names_the_narrowest_reservation_that_covers_it(api):
    def reserve(**fields):
        return api.post("/v1/reservations", json=CALL | fields).json["id"]

    for to in ("udp:5004", "udp:5005", "tcp:80"):
        api.post(URL, json=FLOOD | {"to": to})
    udp, port = reserve(match="udp"), reserve(match="udp:5004")
    reserve(match="tcp", start_in_s=60), reserve(dst="K"), reserve(src="L", dst="A")
    assert [flow["reservation"] for flow in api.get(URL).json] == [port, udp, None]


def test_a_call_that_is_started_again_has_the_port_that_its_reservation_matches(api):
    first, second = (api.post(URL, json=CALL).json for _ in range(2))
    assert (first["to"], second["to"]) == ("udp:5004", "udp:5005")
    assert "receives a flow" in api.post(URL, json=FLOOD | {"to": "udp:5004"}).json["reason"]
    api.delete(f"{URL}/{first['id']}")
    assert api.post(URL, json=CALL).json["to"] == "udp:5004"


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"dst": "192.0.2.1"}, "dst: unknown host"),
        ({"dst": "h1"}, "the same host"),
        ({"rate_bps": None}, "the rate is missing"),
        ({"profile": "g7111"}, "unknown profile"),
        ({"to": "tcp:80", "profile": "g711"}, "for TCP, give only a rate"),
        ({"to": "udp"}, "has no port"),
        ({"frame_bytes": 9000}, "frame_bytes: give 82 to 1514"),
        ({"burst_bytes": 10**6}, "too large for 2 Mbit/s"),
        ({"dscp": 64}, "dscp"),
        ({"duration_s": MAX_DURATION_S + 1}, "duration_s"),
        ({"duration_s": 0}, "duration_s"),
        ({"rate_bps": 10**9}, "at most 121.12 Mbit/s"),
        ({"rate_bps": 10**7, "profile": "g729"}, "at most 5.92 Mbit/s"),
        ({"command": "true"}, "unknown field"),
    ],
)
def test_bad_input_sends_nothing(api, player, change, complaint):
    reply = api.post(URL, json=FLOOD | change)
    assert (reply.status_code, player.played) == (422, [])
    assert complaint in reply.json["reason"]


def test_a_flow_may_be_tcp_with_its_own_frames_bursts_and_dscp(api, player):
    api.post(URL, json=FLOOD | {"to": "udp:80"})
    api.post(URL, json=FLOOD | {"to": "tcp:80", "frame_bytes": 500, "burst_bytes": 2000, "dscp": 8})
    stream, hear, _ = player.played[1]
    assert (stream.source, stream.dscp) == (Source(2_000_000, 500, "tcp", burst_frames=4), 8)
    for _ in range(3):
        hear(Sample(1, 50, 0, 0, None, None))
    assert [sample["loss"] for sample in api.get(URL).json[1]["samples"]] == [None]


def test_a_port_that_another_program_has_is_refused_at_the_start(api, player):
    player.refusal = "Address already in use"
    reply = api.post(URL, json=FLOOD)
    assert (reply.status_code, player.refusal in reply.json["reason"]) == (422, True)
    assert api.get(URL).json == []


def test_the_limits_count_all_running_flows(api):
    big = api.post(URL, json=FLOOD | {"rate_bps": 120_000_000}).json
    assert "or stop a flow" in api.post(URL, json=FLOOD).json["reason"]
    api.delete(f"{URL}/{big['id']}")
    statuses = [api.post(URL, json=FLOOD).status_code for _ in range(MAX_FLOWS + 1)]
    assert statuses == [201] * MAX_FLOWS + [422]


def test_only_the_latest_of_the_ended_flows_are_kept(api):
    ids = [api.delete(f"{URL}/{api.post(URL, json=CALL).json['id']}").json["id"] for _ in range(20)]
    assert [flow["id"] for flow in api.get(URL).json] == ids[-MAX_FLOWS:]


def test_a_flow_says_why_it_could_not_be_sent(api, player):
    for _ in range(2):
        api.post(URL, json=FLOOD)
    player.stop(player.played[0][2], "No route to host")
    player.played[1][2].set_exception(LabError("the traffic generator has stopped"))
    errors = [flow["error"] for flow in api.get(URL).json]
    assert errors == ["No route to host", "the traffic generator has stopped"]


def test_only_the_operator_may_see_start_or_stop_flows(service, player):
    api = create_app(Backend(), ACCESS, service[0]).test_client()
    for name, statuses in ("acme", [403, 403, 403]), ("operator", [201, 200, 200]):
        assert player.played == []
        api.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {TOKENS[name]}"
        replies = api.post(URL, json=CALL), api.get(URL), api.delete(f"{URL}/1")
        assert [reply.status_code for reply in replies] == statuses


def test_without_a_lab_or_its_service_the_answer_says_so(tmp_path):
    reply = create_app(Backend()).test_client().post(URL, json=CALL)
    assert (reply.status_code, "not run in a lab" in reply.json["reason"]) == (501, True)
    gone = partial(ask_lab, address=str(tmp_path / "none"))
    assert create_app(Backend(), flows=gone).test_client().get(URL).status_code == 503


@pytest.mark.parametrize(
    ("sent", "expected", "received", "loss"),
    [
        pytest.param(50, 40, 40, 0, id="still in a queue"),
        pytest.param(50, 50, 40, 0.2, id="missing"),
        pytest.param(50, 50, 60, 0, id="overtaken earlier"),
        pytest.param(50, 0, 0, 1, id="nothing came"),
        pytest.param(0, 0, 0, 0, id="nothing was due"),
    ],
)
def test_loss_is_counted_by_sequence_numbers(sent, expected, received, loss):
    assert summarise([Sample(1, sent, received, 0, 1.0, 1.0, expected)], 1, None).loss == loss


def test_delay_is_weighted_by_packets_and_only_voice_has_a_mos():
    parts = [Sample(1, 30, 30, 300, 2.0, 4.0, 30), Sample(2, 10, 10, 100, 10.0, 12.0, 10)]
    good = summarise(parts, 1, "g711")
    assert (good.rate_bps, good.mean_delay_ms, good.max_delay_ms) == (200, 4, 12)
    assert good.mos > 4.3
    assert summarise([Sample(1, 50, 25, 0, 250.0, 260.0, 50)], 1, "g711").mos < 2
    assert summarise(parts, 1, "video").mos is None
