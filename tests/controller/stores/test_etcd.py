"""Against a real etcd of one member, on loopback."""

import itertools
import json
import random
import socket
import subprocess
import threading
from base64 import b64decode, b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import msgspec
import pytest
from msgspec.structs import replace

from controller.brokers.effects import Write
from controller.brokers.records import Claim, Terms
from controller.stores import DeposedError, StoreError
from controller.stores.etcd import EtcdStore
from controller.stores.members import Members, UnreachableError
from tests.support.certificates import Authority
from tests.support.cluster import Cluster
from tests.support.etcd import RETENTION, etcd_command
from tests.support.lab import eventually
from tests.support.records import RECORDS, REQUEST, RESERVATION, VERSION_1_ROWS
from topologies.errors import InputError
from topologies.reader import load_topology

_prefixes = itertools.count()


@contextmanager
def member(folder, credentials=None, options=()):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        peer, client = (f"127.0.0.1:{sock.getsockname()[1]}" for sock in (a, b))
    s = "s" if credentials else ""
    command = etcd_command(folder, "one", {"one": f"http://{peer}"}, f"http{s}://{client}")
    if credentials:
        command += ["--cert-file", credentials.cert, "--key-file", credentials.key]
        command += ["--client-cert-auth", "--trusted-ca-file", credentials.ca]
    with subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL) as process:
        try:
            url = f"etcd{s}://{client}"
            Members(url, credentials, 2).ask("kv/range", {"key": coded("x")}, 60)
            yield url
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with member(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture
def url(server):
    return f"{server}/test{next(_prefixes)}"


def coded(text):
    return b64encode(text.encode("latin-1")).decode()


def edit(url, verb, name, value=""):
    etcd = Members(url, None, 5)
    etcd.ask(f"kv/{verb}", {"key": coded(f"{etcd.prefix}/1/{name}"), "value": coded(value)}, 5)


def claim(number, rate_bps=1):
    return Claim(number, 0, (("A", "B"),), rate_bps, (), Terms(number))


def opened(url, identity="net"):
    return closing(EtcdStore(url, 1, identity))


def test_the_next_leader_finds_all_that_was_written_in_order(url):
    writes = [Write(claim(n)) for n in range(2500, 0, -1)]
    with opened(url) as first:
        first.write([*writes, Write(claim(7, 2)), Write(claim(7, 3)), Write(claim(9), keep=False)])
    with opened(url) as second:
        assert second.load() == [claim(n, 3 if n == 7 else 1) for n in range(1, 2501) if n != 9]
    assert (first.epoch, second.epoch, first.term < second.term) == (1, 2, True)


def test_a_standby_waits_until_the_leader_is_gone(url, caplog):
    caplog.set_level("INFO", "controller")
    with ThreadPoolExecutor() as pool:
        with opened(url) as leader:
            standby = pool.submit(EtcdStore, url, 1, "net")
            eventually(lambda: "standing by" in caplog.text, "the standby")
            leader.write([Write(claim(1))])
            assert not standby.done()
        with closing(standby.result(30)) as store:
            assert store.load() == [claim(1)]


def test_a_leader_that_does_not_know_that_it_is_deposed_cannot_write(url):
    with opened(url) as old:
        edit(url, "deleterange", "leader")  # its lease lives on, so it suspects nothing
        with opened(url) as new:
            old.confirm()
            with pytest.raises(DeposedError, match="no longer leads"):
                old.write([Write(claim(1))])
            assert new.load() == []


def test_a_leader_learns_that_its_lease_is_gone(url):
    def deposed():
        try:
            store.confirm()
        except DeposedError:
            return True

    with opened(url) as store:
        assert not deposed()
        Members(url, None, 5).ask("kv/lease/revoke", {"ID": store._lease}, 5)
        eventually(deposed, "it to notice")


def test_a_write_that_arrives_twice_or_late_is_done_once(url):
    with opened(url) as store:
        ask, sent = store._etcd.ask, []

        def twice(*request):
            sent.append(request)
            ask(*request)
            return ask(*request)

        store._etcd.ask = twice
        store.write([Write(claim(1))])
        store.write([Write(claim(1), keep=False)])
        ask(*sent[0])
        assert store.load() == []


def test_a_broker_that_starts_while_etcd_is_away_waits_for_it(url, monkeypatch, caplog):
    ask, outages = Members.ask, [UnreachableError("no answer")] * 2

    def away_at_first(*request):
        if outages:
            raise outages.pop()
        return ask(*request)

    monkeypatch.setattr(Members, "ask", away_at_first)
    with opened(url) as store:
        assert (store.epoch, caplog.text.count("no answer")) == (1, 2)


def test_a_member_that_is_down_is_passed_over(url):
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        with opened(url.replace("//", f"//127.0.0.1:{dead.getsockname()[1]},")) as store:
            store.write([Write(claim(1))])
            assert store.load() == [claim(1)]


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (("put", "broker", '{"version": 4}'), "its format is version 4, not 3"),
        (("put", "broker", "?"), "broker is missing or damaged"),
        (("deleterange", "broker"), "broker is missing or damaged"),
        (("put", "records/5-Claim", "{"), "records/5-Claim is damaged"),
        (("put", "records/5-Claim", "x\x01cut"), "records/5-Claim is damaged"),
        (("put", "broker", '{"identity": "\xff"}'), "broker is missing or damaged"),
        (("put", "records/5-Claim", '{"type":"Claim","arcs":[["\xff"'), "5-Claim is damaged"),
    ],
)
def test_damage_is_refused_and_never_taken_for_an_empty_store(url, damage, complaint):
    with opened(url) as store:
        store.write([Write(claim(1))])
    edit(url, *damage)
    with pytest.raises(StoreError, match=complaint), opened(url) as store:
        store.load()


def test_version_1_is_migrated_by_its_own_leader_and_by_no_other(url):
    def version():
        etcd = Members(url, None, 5)
        (item,) = etcd.ask("kv/range", {"key": coded(f"{etcd.prefix}/1/broker")}, 5)["kvs"]
        return json.loads(b64decode(item["value"]))["version"]

    edit(url, "put", "broker", '{"version":1,"identity":"net","epoch":4,"term":9}')
    for kind, number, body, _ in VERSION_1_ROWS:
        edit(url, "put", f"records/{number:020}-{kind}", body)
    with pytest.raises(StoreError, match="another topology"):
        EtcdStore(url, 1, "other")
    assert version() == 1
    with opened(url) as store:
        assert (store.load(), store.epoch, version()) == (RECORDS, 5, 3)


def test_the_halves_of_version_2_are_marked_once_even_if_a_leader_dies_meanwhile(url, monkeypatch):
    def halves(reverse_rate_bps):
        request = replace(REQUEST, pair="2-abr", reverse_rate_bps=reverse_rate_bps)
        return [replace(RESERVATION, id=n, request=request) for n in range(3)]

    def write_one_and_die(store, writes):
        write(store, writes[:1])
        store.close()
        raise DeposedError

    write = EtcdStore.write
    with opened(url) as store:
        store.write([*map(Write, halves(500))])
    edit(url, "put", "broker", '{"version":2,"identity":"net","epoch":4,"term":9}')
    with monkeypatch.context() as patch, pytest.raises(DeposedError):
        patch.setattr(EtcdStore, "write", write_one_and_die)
        EtcdStore(url, 1, "net")
    with opened(url) as store:
        assert store.load() == halves(None)
        store.write([*map(Write, halves(500))])
    with opened(url) as store:
        assert store.load() == halves(500)


def test_another_networks_store_is_refused_without_waiting_to_lead(url):
    with opened(url), pytest.raises(StoreError, match="another topology"):
        EtcdStore(url, 1, "other")


def test_mutual_tls(tmp_path):
    authority = Authority(tmp_path)
    with member(tmp_path, authority.issue()) as url:
        with closing(EtcdStore(url, 1, "net", authority.issue())) as store:
            store.write([Write(claim(1))])
            assert store.load() == [claim(1)]
        with pytest.raises(InputError, match="needs --cert"):
            EtcdStore(url, 1, "net")


@pytest.mark.parametrize(
    "text", ["redis://a:1", "etcd://", "etcd://a:0", "etcd://a:1,", "etcd://u@a"]
)
def test_a_wrong_url_shows_a_right_one(text):
    with pytest.raises(InputError, match="write it like"):
        EtcdStore(text, 1, "net")


def bulky(number, size_bytes):
    """A claim that still has about this size when it is compressed."""
    noise = b64encode(random.Random(number).randbytes(size_bytes)).decode()
    return Claim(number, 0, (("A", "B"),), 1, (), Terms(number, noise))


def writes_of(cluster, action):
    """The writes that `action` leads to: a list for each time that a broker would wait for them."""
    found = []
    for broker in cluster.brokers.values():

        def take(take_effects=broker.take_effects):
            effects = take_effects()
            found.append([effect for effect in effects if isinstance(effect, Write)])
            return effects

        broker.take_effects = take
    action()
    return list(filter(None, found))


def test_a_batch_of_protected_requests_on_a_ring_is_stored(url):
    cluster = Cluster(load_topology("ring:30"))
    src, dst = (cluster.topology.switches[n] for n in (0, 15))
    steps = writes_of(
        cluster, lambda: [cluster.reserve(src, dst, 1000, protect=True) for _ in range(100)]
    )
    claims = [write for step in steps for write in step if isinstance(write.record, Claim)]
    assert len(msgspec.json.encode([write.record for write in claims])) > 1.5 * 2**20
    with opened(url) as store:
        store.write(claims)
        assert store.load() == [write.record for write in claims]


def test_a_record_longer_than_a_request_may_be_is_stored(url):
    arcs = tuple((f"s{n % 300}", f"s{n % 300 + 1}") for n in range(150_000))
    record = Claim(1, 0, arcs, 1, (), Terms(1))
    assert len(msgspec.json.encode(record)) > 2 * 2**20
    with opened(url) as store:
        store.write([Write(record)])
        assert store.load() == [record]


def test_large_records_after_many_small_ones_are_written_and_loaded(url):
    records = [*map(claim, range(1, 300)), *(bulky(n, 100_000) for n in range(300, 400))]
    with opened(url) as store:
        store.write([Write(record) for record in records])
        assert store.load() == records


@pytest.mark.parametrize("parts", [1, 2, 3])
def test_a_crash_between_two_parts_of_a_write_leaves_its_first_part(url, parts):
    records = [bulky(n, 200_000) for n in range(9, 0, -1)]
    with opened(url) as store:
        commit, done = store._commit, itertools.count(1)

        def deposed_in_time(operations):
            commit(operations)
            if next(done) == parts:
                edit(url, "deleterange", "leader")

        store._commit = deposed_in_time
        with pytest.raises(DeposedError):
            store.write([Write(record) for record in records])
    with opened(url) as store:
        assert store.load()[::-1] == records[: 2 * parts]


@contextmanager
def refused(words):
    """An error that ends the broker. After a `DeposedError` it would try again for ever."""
    with pytest.raises(StoreError, match=words) as caught:
        yield
    assert not isinstance(caught.value, DeposedError)


def test_lower_limits_are_kept_and_a_record_that_cannot_fit_is_named(tmp_path):
    limits = "--max-request-bytes", "50000", "--max-txn-ops", "16"
    records = [*map(claim, range(1, 100)), *(bulky(n, 20_000) for n in range(100, 110))]
    with member(tmp_path, options=limits) as url, opened(url) as store:
        store.write([Write(record) for record in records])
        for size_bytes in (60_000, 1_000_000):  # etcd refuses one, and its gRPC layer the other
            with refused("too large for etcd: raise its --max-request-bytes"):
                store.write([Write(bulky(200, size_bytes))])
        assert store.load() == records


def test_a_full_etcd_is_named_also_to_the_next_broker(tmp_path):
    with member(tmp_path, options=("--quota-backend-bytes", "1000000")) as url:
        with opened(url) as store, refused("full: run etcdctl compact"):
            for number in range(1000):
                store.write([Write(bulky(number, 100_000))])
        with refused("full: run etcdctl compact"):
            EtcdStore(url, 1, "net")


def test_an_etcd_that_wants_a_user_is_named(tmp_path):
    with member(tmp_path) as url:
        etcd = Members(url, None, 30)
        etcd.ask("auth/user/add", {"name": "root", "password": "secret"}, 0)
        etcd.ask("auth/role/add", {"name": "root"}, 0)
        etcd.ask("auth/user/grant", {"user": "root", "role": "root"}, 0)
        etcd.ask("auth/enable", {}, 0)
        with refused("asks for a user name"):
            EtcdStore(url, 1, "net")


def test_a_wrong_certificate_or_scheme_is_named(tmp_path, server):
    ours, other = Authority(tmp_path), Authority(tmp_path).issue()
    with member(tmp_path, good := ours.issue()) as url:
        with refused("must be signed by --ca.*OpenSSL says: .*unable to get local issuer"):
            EtcdStore(url, 1, "net", other)
        with refused("must be signed by etcd's --trusted-ca-file.*OpenSSL says: .*alert"):
            EtcdStore(url, 1, "net", type(other)(other.cert, other.key, good.ca))
        with refused("OpenSSL says: .*Hostname mismatch.*'localhost'"):
            EtcdStore(url.replace("127.0.0.1", "localhost"), 1, "net", good)
        for wrong in (url.replace("etcds:", "etcd:"), server.replace("etcd:", "etcds:")):
            with pytest.raises(StoreError, match=r"write etcds?:// in the URL"):
                Members(wrong, good, 5).ask("kv/range", {"key": coded("x")}, 0)


@contextmanager
def web_server(answer):
    """`answer` gives the status and the body for a path."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            status, body = answer(self.path)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        try:
            yield f"127.0.0.1:{http.server_port}"
        finally:
            http.shutdown()


def test_a_member_that_has_only_the_gateway_of_version_3_3_is_served_at_the_first_attempt():
    replies = {"/v3beta/kv/range": (200, '{"count": "1"}')}
    with web_server(lambda path: replies.get(path, (404, ""))) as address:
        assert Members(f"etcd://{address}", None, 5).ask("kv/range", {}, 0) == {"count": "1"}


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (404, "", "does not serve etcd's JSON API: give the client port"),
        (403, '{"error":"etcdserver: permission denied","code":7}', "keys under its prefix"),
        (401, "", "asks for a user name"),
    ],
)
def test_a_lasting_refusal_is_not_taken_for_an_outage(status, body, words):
    with web_server(lambda _: (status, body)) as address, refused(words):
        Members(f"etcd://{address}", None, 5).ask("kv/range", {}, 5)


@pytest.mark.parametrize(
    "reply", [(503, "etcdserver: no leader"), (429, "etcdserver: too many requests")]
)
def test_a_passing_refusal_is_an_outage(reply):
    with web_server(lambda _: reply) as address, pytest.raises(UnreachableError, match=reply[1]):
        Members(f"etcd://{address}", None, 5).ask("kv/range", {}, 0)


def test_a_gateway_that_etcd_refuses_as_its_client_is_named():
    reply = 503, '{"error":"connection closed","code":14}'
    with web_server(lambda _: reply) as address, pytest.raises(StoreError, match="clientAuth"):
        Members(f"etcd://{address}", None, 5).ask("kv/range", {}, 0)


def test_one_wrong_address_among_the_members_is_passed_over(url):
    with (
        web_server(lambda _: (404, "")) as wrong,
        opened(url.replace("//", f"//{wrong},")) as store,
    ):
        store.write([Write(claim(1))])
        assert store.load() == [claim(1)]


def test_closing_frees_the_lead_without_waiting_for_the_lease(url):
    with opened(url) as store:
        assert store._range(store._key("leader"))
    assert not store._range(store._key("leader"))


def test_the_manuals_compaction_keeps_the_history_within_etcds_quota(tmp_path):
    cycles, cycles_per_s, quota_bytes = 100, 3500, 2 * 2**30  # more than any measured rate
    cluster = Cluster(load_topology("hbb-example"))
    steps = writes_of(cluster, lambda: cluster.release(cluster.reserve("A", "L", 1000)))
    with member(tmp_path) as url, opened(url) as store:
        for step in steps * cycles:
            store.write(step)
        store._etcd.ask("maintenance/defragment", {}, 10)  # which brings the file up to date
        cycle_bytes = int(store._etcd.ask("maintenance/status", {}, 10)["dbSize"]) / cycles
    print(f"{cycle_bytes:.0f} bytes of history for each cycle")
    retention_s = int(RETENTION[:-1]) if RETENTION.endswith("s") else 3600 * int(RETENTION)
    # etcd compacts once in each retention time, so it holds up to twice as much.
    assert 2 * retention_s * cycles_per_s * cycle_bytes < quota_bytes
