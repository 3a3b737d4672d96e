"""Bursts and profiles through the command line, the client and the API of an in-memory cluster."""

import json
import re
from itertools import pairwise

import pytest

from controller.api.routes import create_app
from qoslab import Client, InputError
from tests.support.backend import URL, Backend
from tests.support.cli import qoslab
from tests.support.served import served


@pytest.fixture
def url():
    with served(Backend()) as port:
        yield f"http://127.0.0.1:{port}"


def post(**fields):
    return create_app(Backend()).test_client().post(URL, json={"src": "A", "dst": "L"} | fields)


def total_ms(parts):
    return pytest.approx(sum(part.budget_ms + part.link_delay_ms for part in parts))


def test_a_call_gets_a_bound_that_its_parts_add_up_to(url):
    call = Client(url).reserve("A", "L", profile="G.711", max_delay="150ms", two_way=True)
    assert call.delay_bound_ms <= 150
    assert call.delay_bound_ms == total_ms(call.bound_parts)
    assert [(part.src, part.dst) for part in call.bound_parts] == list(pairwise(call.path))
    bursts = [part.burst_bytes for part in call.bound_parts]
    assert 642 <= bursts[0] < bursts[1] < bursts[-1]
    both = Client(url).reservations()
    described = [(a.rate_bps, a.burst_bytes, a.max_frame_bytes, a.profile, a.note) for a in both]
    assert described == [(85_600, 642, 214, "g711", None)] * 2
    assert all(0 < held.delay_bound_ms <= 150 for held in both)


def test_the_parts_of_a_protected_flow_are_those_of_its_slowest_way(url):
    call = Client(url).reserve("A", "D", profile="g729", max_delay="500ms", protect=True)
    assert call.delay_bound_ms == total_ms(call.bound_parts)
    assert len(call.bound_parts) > len(call.path) - 1
    words = "reserve B D --profile g729 --max-delay 500ms --protect --dry-run --api"
    assert "the slowest way, without " in qoslab(*words.split(), url).stdout


def test_a_refusal_names_a_bound_that_can_be_had():
    refused = post(profile="g711", max_delay_ms=30).json
    assert (refused["cause"], refused["delay_bound_ms"], refused["note"]) == ("delay", None, None)
    least_ms = refused["min_delay_ms"]
    assert post(profile="g711", max_delay_ms=least_ms).json["delay_bound_ms"] == least_ms


def test_only_a_max_delay_without_a_burst_gets_the_note():
    unproven = post(rate_bps=1000, max_delay_ms=100).json
    assert "not proven" in unproven["note"]
    assert [unproven[key] for key in ("reason", "delay_bound_ms", "bound_parts")] == [
        None,
        None,
        [],
    ]
    for fields in {}, {"burst_bytes": 2000}:
        plain = post(rate_bps=1000, **fields).json
        assert (plain["admitted"], plain["note"], plain["delay_bound_ms"]) == (True, None, None)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({}, "give a rate, or a profile"),
        ({"profile": "g712"}, "choose from g711"),
        ({"profile": ""}, "choose from g711"),
        ({"profile": "g711", "max_frame_bytes": 700}, "at least 700B"),
        ({"rate_bps": 8000, "burst_bytes": 1513}, "at least 1514B, or a smaller max frame"),
        ({"rate_bps": 8000, "burst_bytes": 0}, "burst_bytes"),
        ({"rate_bps": 8000, "burst_bytes": 65_001}, "at most 65000B"),
        ({"profile": "video", "burst_bytes": 65_001, "reverse_rate_bps": 8000}, "at most 65000B"),
        ({"rate_bps": 8000, "max_frame_bytes": 214}, "no effect without a burst"),
        ({"rate_bps": 8000, "burst_bytes": 9000, "max_frame_bytes": 1515}, "60B to 1514B"),
    ],
)
def test_a_bad_description_is_refused_with_the_way_out(fields, complaint):
    reply = post(**fields)
    assert reply.status_code == 422
    assert complaint in reply.json["reason"]


def test_a_profile_fills_in_only_what_is_not_given(url):
    client = Client(url)
    made = client.reserve("A", "L", "200k", profile="g711", burst="1kB")
    assert (made.rate_bps, made.burst_bytes, made.max_frame_bytes) == (200_000, 1000, 214)
    with pytest.raises(InputError, match="burst: '3kbit' is in bits"):
        client.reserve("A", "L", "1M", burst="3kbit")
    with pytest.raises(InputError, match="the rate is missing"):
        client.reserve("A", "L")


def test_the_command_line_prints_the_bound_its_parts_and_the_note(url):
    def run(words, code=0):
        return qoslab(*words.split(), "--api", url, code=code)

    lines = run("reserve A L --profile g711 --max-delay 150ms --dry-run").stdout.splitlines()
    bound = re.fullmatch(r"delay bound: (\S+ ms), for bursts of up to 642 B", lines[2])[1]
    assert re.match(r"A -> C +guaranteed-\d +\d+ B", lines[5])
    assert lines[-1].endswith(bound)
    made = run("reserve A L --rate 90k --profile g711 --max-delay 150ms --two-way --json").stdout
    assert json.loads(made)["rate_bps"] == 90_000
    assert "note: the max delay is not" in run("reserve B C --rate 1M --max-delay 50ms").stdout
    assert f" {json.loads(made)['delay_bound_ms']:g} ms " in run("list").stdout
    refused = run("reserve B L --rate 64k --burst 214B --max-frame 214 --max-delay 30ms", 3)
    assert "least delay bound: " in refused.stdout
    assert "--rate" in run("reserve A L", 2).stderr


def test_the_openapi_document_asks_for_a_rate_or_a_profile():
    document = create_app(Backend()).test_client().get("/openapi.json").json
    body = document["paths"][URL]["post"]["requestBody"]["content"]["application/json"]["schema"]
    kinds = [document["components"]["schemas"][k["$ref"].split("/")[-1]] for k in body["anyOf"]]
    assert [kind["required"][2:] for kind in kinds] == [["rate_bps"], ["profile"]]


def test_a_resize_cannot_get_round_the_limit_on_a_burst(url):
    client = Client(url)
    made = client.reserve("A", "L", "2M", burst="200kB")
    with pytest.raises(InputError, match="too large for 1 Mbit/s"):
        client.resize(made.id, "1M")
    assert client.resize(made.id, "1.1M").admitted
