"""Every way in gets the same good and bad values, and gives the same request or the same error."""

import inspect
import json

import msgspec
import pytest
from click.testing import CliRunner

from controller.api.routes import create_app
from controller.brokers.records import Request
from controller.brokers.settings import Settings
from controller.request.fields import CALL_FIELDS, FIELDS
from qoslab import Client, InputError, cli
from tests.support.backend import URL, Backend
from tests.support.served import served
from traffic.simulator.replay import replay_file

M = 1_000_000
G711 = {"burst_bytes": 642, "max_frame_bytes": 214, "profile": "g711"}

# As people write it, the same in JSON, and what else differs in the request that a broker gets.
# Each is added to a request for 1M.
GOOD = [
    ({"rate": "2.5 Mbit/s"}, {"rate_bps": 2_500_000}, {}),
    ({"class": "AF41"}, {"class": "AF41"}, {"traffic_class": "af4"}),
    ({"profile": "G.711"}, {"profile": "G.711"}, G711),
    (
        {"rate": None, "profile": "g711"},
        {"rate_bps": None, "profile": "g711"},
        G711 | {"rate_bps": 85_600},
    ),
    ({"burst": "3kB"}, {"burst_bytes": 3000}, {"max_frame_bytes": 1514}),
    ({"burst": "600", "max_frame": "200B"}, {"burst_bytes": 600, "max_frame_bytes": 200}, {}),
    ({"max_delay": "0.2s"}, {"max_delay_ms": 200}, {}),
    ({"max_delay": "0"}, {"max_delay_ms": 0}, {}),
    ({"max_loss": "0.5%"}, {"max_loss": 0.005}, {}),
    ({"priority": "0"}, {"priority": 0}, {}),
    ({"protect": True}, {"protect": True}, {}),
    ({"match": "UDP:05001"}, {"match": "UDP:05001"}, {"match": "udp:5001"}),
    ({"start": "2min"}, {"start_in_s": 120}, {}),
    ({"start": "2100-01-31T14:00Z"}, {"start_at_s": 4_105_087_200}, {}),
    ({"duration": "1ms"}, {"duration_s": 0.001}, {}),
    ({"dry_run": True}, {"dry_run": True}, {}),
]
# As people write it, the same in JSON, and the complaint.
BAD_ALONE = [
    ({"rate": "2"}, {"rate_bps": "2"}, "'2' has no unit"),
    ({"rate": "0M"}, {"rate_bps": 0}, "a rate must be above zero"),
    ({"rate": "1001G"}, {"rate_bps": 1001 * 10**9}, "'1001G' is out of range"),
    ({"class": "gold"}, {"class": "gold"}, "unknown class 'gold'"),
    ({"profile": "g7"}, {"profile": "g7"}, "unknown profile 'g7'"),
    ({"burst": "3kbit"}, {"burst_bytes": "3kbit"}, "'3kbit' is in bits"),
    ({"max_frame": "0B"}, {"max_frame_bytes": 0}, "'0B' is not a whole number of bytes"),
    ({"max_delay": "-1ms"}, {"max_delay_ms": -1}, "a time cannot be negative"),
    ({"max_delay": "1e8s"}, {"max_delay_ms": 1e11}, "'1e8s' is out of range"),
    ({"max_loss": "101%"}, {"max_loss": 1.01}, "'101%' is out of range"),
    ({"priority": "8"}, {"priority": 8}, "'8' is not a priority"),
    ({"protect": "maybe"}, {"protect": "maybe"}, "'maybe' is neither yes nor no"),
    ({"dry_run": "maybe"}, {"dry_run": "maybe"}, "'maybe' is neither yes nor no"),
    ({"match": "udp:0"}, {"match": "udp:0"}, "'udp:0': the port is a number from 1"),
    ({"start": "2030-13-01"}, {"start_at_s": "2030-13-01"}, "'2030-13-01' is not a date"),
    ({"start": "1960-01-01"}, {"start_at_s": -3e8}, "'1960-01-01' is out of range"),
    ({"duration": "500us"}, {"duration_s": 0.0005}, "'500us' is out of range"),
]
BAD_TOGETHER = [
    ({"max_frame": "200B"}, {"max_frame_bytes": 200}, "max frame has no effect without a burst"),
    ({"burst": "1kB"}, {"burst_bytes": 1000}, "a burst of 1000 B cannot hold a frame of 1514 B"),
    ({"burst": "1MB"}, {"burst_bytes": M}, "a burst of 1000000 B is too large for 1 Mbit/s"),
]


class Ways:
    """Each way returns the request that the brokers decided, or raises `InputError`."""

    def __init__(self, backend, url, folder):
        self.backend, self.url, self.folder = backend, url, folder

    def open_to(self, written):
        """A file chooses its calls' matches and times. An option that is a flag takes no text."""
        in_files = written.keys() <= CALL_FIELDS.keys()
        ways = [self.python, *[self.trace, self.workload] * in_files]
        return ways if "maybe" in written.values() else [*ways, self.command_line]

    def http(self, fields):
        body = {"src": "A", "dst": "L", "rate_bps": M} | fields
        reply = create_app(self.backend).test_client().post(URL, json=body)
        if reply.status_code == 422:
            raise InputError(reply.json["reason"])
        return self._decided()

    def python(self, written):
        keywords = {"traffic_class" if key == "class" else key: v for key, v in written.items()}
        Client(self.url).reserve("A", "L", **keywords)
        return self._decided()

    def command_line(self, written):
        words = ["reserve", "A", "L", "--api", self.url]
        for key, value in written.items():
            words.append(f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}"))
        CliRunner().invoke(cli.qoslab, words, catch_exceptions=False)
        return self._decided()

    def trace(self, written):
        cells = {"time": 0, "src": "A", "dst": "L", "duration": 1} | written
        return self._simulated("t.csv", f"{','.join(cells)}\n{','.join(map(str, cells.values()))}")

    def workload(self, written):
        kind = {"arrivals": "9/s", "holding": "1s", "demands": {"A": {"L": 1}}} | written
        return self._simulated("w.json", json.dumps({"duration": "9s", "traffic": [kind]}))

    def _simulated(self, name, text):
        (path := self.folder / name).write_text(text)
        _, decisions = replay_file(str(path), self.backend.topology, Settings())
        return msgspec.structs.replace(next(iter(decisions)).request, id="", match="ip")

    def _decided(self):
        request = self.backend.decided.pop().request
        create_app(self.backend).test_client().delete(f"{URL}/{request.id}")
        return msgspec.structs.replace(request, id="")


class Recording(Backend):
    def __init__(self):
        super().__init__()
        self.decided = []

    def call(self, *actions):
        self.decided += (results := super().call(*actions))
        return results


@pytest.fixture(scope="module")
def ways(tmp_path_factory):
    with served(backend := Recording()) as port:
        yield Ways(backend, f"http://127.0.0.1:{port}", tmp_path_factory.mktemp("ways"))


def with_rate(written):
    return {key: value for key, value in ({"rate": "1M"} | written).items() if value}


def complaint_of(way, given):
    with pytest.raises(InputError) as caught:
        way(given)
    return str(caught.value)


@pytest.mark.parametrize(("written", "in_json", "more"), GOOD, ids=[str(row[0]) for row in GOOD])
def test_a_good_value_gives_the_same_request(ways, written, in_json, more):
    fields = {"id": "", "src": "h1", "dst": "h12", "rate_bps": M} | in_json | more
    expected = msgspec.convert(fields, Request)
    assert ways.http(in_json) == expected
    for way in ways.open_to(written):
        assert way(with_rate(written)) == expected, way.__name__


@pytest.mark.parametrize(("written", "in_json", "complaint"), BAD_ALONE + BAD_TOGETHER, ids=str)
def test_a_bad_value_gives_the_same_error(ways, written, in_json, complaint):
    said = [complaint_of(way, with_rate(written)) for way in ways.open_to(written)]
    places, found, rests = zip(*(text.partition(complaint) for text in said), strict=True)
    assert all(found) and len(set(rests)) == 1, said
    over_http = complaint_of(ways.http, in_json)
    if (written, in_json, complaint) in BAD_TOGETHER:
        assert over_http == complaint + rests[0]
    else:
        (name,), (key,) = written, in_json
        assert all(place.replace("-", "_").endswith(f"{name}: ") for place in places), said
        # JSON has numbers where people write units, and so other words for a bad one.
        assert over_http == f"{key}: {complaint}{rests[0]}" or f"at `$.{key}`" in over_http


def test_a_stored_request_has_the_released_keys_and_leaves_out_defaults():
    least = {"id": "1-a", "src": "h1", "dst": "h2", "rate_bps": M}
    most = least | G711 | {"traffic_class": "af1", "match": "udp:1", "dry_run": True, "tenant": "t"}
    most |= {"max_delay_ms": 9.0, "max_loss": 0.5, "priority": 1, "protect": True, "pair": "2-ar"}
    most |= {"start_in_s": 1.0, "start_at_s": 2.0, "duration_s": 3.0, "reverse_rate_bps": 4}
    for stored in least, most:
        assert msgspec.to_builtins(msgspec.convert(stored, Request)) == stored


def test_every_field_is_tried():
    for cases in GOOD, BAD_ALONE:
        assert {name for written, *_ in cases for name in written} == FIELDS.keys()


def test_the_clients_signature_has_every_field_with_its_default():
    parameters = inspect.signature(Client.reserve).parameters
    defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    declared = {field.keyword: field.default for field in FIELDS.values()}
    assert defaults == declared | {"two_way": False, "idempotency_key": None}


@pytest.mark.parametrize(("key", "value", "since"), [("burst", "3kB", 2), ("protect", "yes", 3)])
def test_a_workload_that_states_an_older_version_has_only_its_keys(ways, key, value, since):
    def read(version):
        kind = f"{{arrivals: 9/s, holding: 1s, rate: 1M, {key}: {value}}}"
        return ways._simulated("v.yaml", f"version: {version}\nduration: 9s\ntraffic: [{kind}]")

    assert read(since) == read(3)
    assert f"write `version: {since}` on line 1" in complaint_of(read, since - 1)
