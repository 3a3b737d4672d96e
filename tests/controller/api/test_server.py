"""The server and the client, over a socket."""

import socket
import threading
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from controller.api.client import ApiClient, HttpReply
from controller.api.schema import ReservationRequest
from controller.brokers.effects import Announce
from controller.brokers.records import Decision, Outcome
from tests.support.backend import ACCESS, TOKENS, Backend
from tests.support.cluster import M
from tests.support.open_files import many_open_files
from tests.support.served import served
from topologies.errors import InputError, QoslabError

CALL = ReservationRequest("A", "L", M)


def test_stalled_clients_hold_up_nobody():
    backend = Backend()
    with served(backend) as port, ExitStack() as stack:

        def stream():
            connection = stack.enter_context(closing(HTTPConnection("127.0.0.1", port, 20)))
            connection.request("GET", "/v1/events")
            return stack.enter_context(connection.getresponse())

        head = b"POST /v1/reservations HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n"
        for half in [head, head + b"\r\n{"] * 50:  # of each kind, more than there are threads
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(half)
        _unread, read = stream(), stream()
        request = backend.cluster.request("A", "L", M)
        bulky = Announce(Decision(request, Outcome.REJECTED, 0, reason="x" * 2**20))
        for _ in range(32):  # more than all the buffers on the way hold
            backend.events.tell(bulky)
            assert b"event: rejected\n" in iter(read.readline, b"")
            assert len(read.readline()) > 2**20
        assert ApiClient(f"http://127.0.0.1:{port}", timeout_s=20).reserve(CALL).admitted
        assert b"event: admitted\n" in iter(read.readline, b"")


def test_requests_that_wait_for_a_switch_hold_up_nobody():
    backend, arrived, answered = Backend(), threading.Semaphore(0), threading.Event()
    backend.health = lambda: (arrived.release(), answered.wait(60))
    with served(backend) as port, ExitStack() as stack:
        stack.callback(answered.set)
        for _ in range(100):
            connection = stack.enter_context(closing(HTTPConnection("127.0.0.1", port)))
            connection.request("GET", "/healthz")
            assert arrived.acquire(timeout=20)
        assert ApiClient(f"http://127.0.0.1:{port}", timeout_s=20).reserve(CALL).admitted


def test_a_program_with_more_files_than_select_can_watch_makes_many_calls():
    with many_open_files(), served(Backend()) as port:
        client = ApiClient(f"http://127.0.0.1:{port}")
        assert client.health() == client.health()


def test_a_call_after_the_broker_closed_the_idle_connection_opens_another(monkeypatch):
    monkeypatch.setattr("controller.api.server.IDLE_S", 0.5)
    monkeypatch.setattr("controller.api.server.MAX_CONNECTIONS", 1)
    with served(Backend()) as port:
        first, second = (ApiClient(f"http://127.0.0.1:{port}") for _ in range(2))
        # Each is served only when the other's connection has been closed.
        assert first.health() == second.health() == first.health()


def test_the_environments_proxy_is_not_used(monkeypatch):
    with served(Backend()) as port, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        assert ApiClient(f"http://127.0.0.1:{port}").health().settled


def test_the_client_of_a_lab_takes_its_token_from_the_environment(monkeypatch):
    with served(Backend(), ACCESS) as port:
        lab = SimpleNamespace(brokers=[SimpleNamespace(area=0, api=f"http://127.0.0.1:{port}")])
        monkeypatch.delenv("QOSLAB_TOKEN", raising=False)
        with pytest.raises(QoslabError, match="set QOSLAB_TOKEN"):
            ApiClient.of(lab).reserve(CALL)
        monkeypatch.setenv("QOSLAB_TOKEN", TOKENS["acme"])
        assert ApiClient.of(lab).reserve(CALL).tenant == "acme"


def test_an_https_address_is_never_spoken_to_in_the_clear():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        client = ApiClient(f"https://127.0.0.1:{mute.getsockname()[1]}", 0.2, TOKENS["acme"])
        with pytest.raises(QoslabError, match="not answering"):
            client.health()
        with mute.accept()[0] as heard:
            assert heard.recv(2) == b"\x16\x03"  # a TLS handshake


@pytest.mark.parametrize("url", ["localhost:80", "ftp://x", "http://", "http://x:y", "http://a b"])
def test_a_bad_address_is_bad_input(url):
    with pytest.raises(InputError, match="not a broker's address"):
        ApiClient(url)


def test_a_token_that_fits_no_header_is_bad_input():
    with pytest.raises(InputError, match="printable ASCII"):
        ApiClient("http://127.0.0.1", token="two\nlines")


@pytest.mark.parametrize("reply", [HttpReply(502, b"<html>", {}), HttpReply(404, b"{}", {})])
def test_a_proxys_own_answer_is_a_clear_error(reply, monkeypatch):
    monkeypatch.setattr(ApiClient, "send", lambda *_: reply)
    with pytest.raises(QoslabError, match=f"HTTP {reply.status}"):
        ApiClient("http://127.0.0.1").health()
