"""Against a real etcd of one member, on loopback."""

import itertools
import json
import socket
import subprocess
from base64 import b64decode, b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from controller.brokers.effects import Write
from controller.brokers.records import Claim, Terms
from controller.stores import DeposedError, StoreError
from controller.stores.etcd import EtcdStore
from controller.stores.members import Members, UnreachableError
from tests.controller.stores.test_sqlite import RECORDS, VERSION_1_ROWS
from tests.support.certificates import Authority
from tests.support.etcd import etcd_command
from tests.support.lab import eventually
from topologies.errors import InputError

_prefixes = itertools.count()


@contextmanager
def member(folder, credentials=None):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        peer, client = (f"127.0.0.1:{sock.getsockname()[1]}" for sock in (a, b))
    s = "s" if credentials else ""
    command = etcd_command(folder, "one", {"one": f"http://{peer}"}, f"http{s}://{client}")
    if credentials:
        command += ["--cert-file", credentials.cert, "--key-file", credentials.key]
        command += ["--client-cert-auth", "--trusted-ca-file", credentials.ca]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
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
        Members(url, None, 5).ask("lease/revoke", {"ID": store._lease}, 5)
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
        (("put", "broker", '{"version": 3}'), "its format is version 3, not 2"),
        (("put", "broker", "?"), "broker is missing or damaged"),
        (("deleterange", "broker"), "broker is missing or damaged"),
        (("put", "records/5-Claim", "{"), "records/5-Claim is damaged"),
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
        assert (store.load(), store.epoch, version()) == (RECORDS, 5, 2)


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
