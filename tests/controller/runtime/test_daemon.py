"""A broker's own process, on loopback and with no switch."""

import socket
import subprocess
from contextlib import ExitStack, closing, contextmanager

import pytest

from controller.brokers.effects import Write
from controller.brokers.records import Claim, Request, Reservation, Terms
from controller.stores.sqlite import SqliteStore
from tests.support.cli import QOSLAB, qoslab
from topologies.reader import load_topology

NETWORK = "links: [{ends: [A, B], capacity: 1M}]"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    return tmp_path


def free_addresses(count):
    with ExitStack() as stack:
        socks = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{sock.getsockname()[1]}" for sock in socks]


def words(addresses=None):
    api, openflow, listen = addresses or free_addresses(3)
    ports = "--api", api, "--openflow", openflow, "--listen", listen
    return "controller", "net.yaml", "--store", ".", *ports


@contextmanager
def leading(folder):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*QOSLAB, *words()], cwd=folder, **pipes) as process:
        try:
            assert any("leading area 0" in line for line in process.stderr)
            yield
        finally:
            process.kill()


def test_a_folder_serves_one_broker_at_a_time(folder):
    with leading(folder):
        assert "another broker is using it" in qoslab(*words(), code=1, cwd=folder).stderr
    with leading(folder):
        pass


def test_a_port_that_is_given_twice_is_named(folder):
    twice, other = free_addresses(2)
    said = qoslab(*words((twice, twice, other)), code=1, cwd=folder).stderr
    assert f"cannot listen on {twice}" in said


@pytest.mark.parametrize(
    "record",
    [
        Claim(1, 0, (("A", "Z"),), 1, (), Terms(1)),
        Claim(1, 0, (("A", "B"),), 10**7, (), Terms(1)),
        Reservation(1, Request("0-1", "h1x", "h2", 1), 1, 1000, None),
    ],
    ids=["no such link", "overbooked", "no such host"],
)
def test_records_that_do_not_fit_the_network_are_a_damaged_store(folder, record):
    identity = f"{load_topology(str(folder / 'net.yaml')).fingerprint}/reserve/0"
    with closing(SqliteStore(folder / "broker-0.sqlite", identity)) as store:
        store.write([Write(record)])
    assert "do not fit the network" in qoslab(*words(), code=1, cwd=folder).stderr
