"""The internals of waitress that controller/api/server.py uses.

If one of these tests fails after an upgrade, adapt `_Channel` or `_Workers` there.
"""

import socket
import threading
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest
from waitress.adjustments import Adjustments
from waitress.channel import HTTPChannel
from waitress.task import ThreadedTaskDispatcher

from controller.api.server import _Channel, _Workers
from tests.controller.api.test_routes import Backend
from tests.support.served import served

CHANGED = "waitress has changed, so adapt controller/api/server.py"


@pytest.mark.parametrize(
    "name",
    ["lock", "queue", "queue_cv", "threads", "active_count", "start_new_thread", "handler_thread"],
)
def test_the_dispatcher_has_what_our_workers_use(name):
    assert hasattr(ThreadedTaskDispatcher(), name), f"{CHANGED}: its dispatcher has no {name}"


def test_a_channel_has_a_reentrant_lock_on_its_output():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        channel = HTTPChannel(
            SimpleNamespace(active_channels={}), ours, None, Adjustments(), map={}
        )
        assert hasattr(channel, "outbuf_lock"), f"{CHANGED}: its channel has no outbuf_lock"
        with channel.outbuf_lock:
            # Waitress takes it again inside our `handle_write`.
            assert channel.outbuf_lock.acquire(blocking=False), f"{CHANGED}: it would deadlock"
            channel.outbuf_lock.release()


@pytest.mark.parametrize(("ours", "method"), [(_Workers, "add_task"), (_Channel, "handle_write")])
def test_waitress_calls_the_method_that_we_override(ours, method, monkeypatch):
    called, original = threading.Event(), getattr(ours, method)

    def noting(*arguments):
        called.set()
        original(*arguments)

    monkeypatch.setattr(ours, method, noting)
    with served(Backend()) as port, closing(HTTPConnection("127.0.0.1", port, 20)) as connection:
        # The server's loop, and not a worker, writes the end of a connection that is to close.
        connection.request("GET", "/v1/topology", headers={"Connection": "close"})
        assert called.wait(20), f"{CHANGED}: it no longer calls {ours.__name__}.{method}"
        with connection.getresponse() as response:
            assert response.status == 200
