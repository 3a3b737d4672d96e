"""The API on a real socket, in this process."""

import socket
import threading
from contextlib import contextmanager
from unittest.mock import patch

from waitress.server import create_server

from controller.api.access import OPEN
from controller.api.server import serve_api


@contextmanager
def served(backend, access=OPEN, flows=None):
    """Yields the port. The backend gets its calls one at a time, as a broker does."""
    lock, call, servers, sockets = threading.Lock(), backend.call, [], {}

    def in_turn(*actions):
        with lock:
            return call(*actions)

    def noting(app, **options):
        servers.append(create_server(app, sockets, **options))
        return servers[0]

    backend.call, listener = in_turn, socket.create_server(("127.0.0.1", 0))
    with patch("controller.api.server.create_server", noting):
        serve_api(backend, listener, access, flows)
    (server,) = servers
    stopped = threading.Event()

    def stop():
        sockets.clear()  # which ends the server's loop
        stopped.set()

    def hang_up():
        for channel in list(server.active_channels.values()):
            channel.handle_close()

    try:
        yield listener.getsockname()[1]
    finally:
        server.trigger.pull_trigger(hang_up)
        server.task_dispatcher.shutdown()
        server.trigger.pull_trigger(stop)
        assert stopped.wait(20)
        server.close()
