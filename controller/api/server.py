"""Serves the API on threads of its own."""

import logging
import socket
import threading

from waitress.channel import HTTPChannel
from waitress.server import BaseWSGIServer, create_server

from controller.api.access import OPEN, Access
from controller.api.events import MAX_LISTENERS
from controller.api.routes import MAX_BODY_BYTES, Backend, create_app

_WORKERS = 32
_MAX_CONNECTIONS = 900  # below the usual limit of 1,024 open files


class _Channel(HTTPChannel):
    def handle_write(self) -> None:
        """Waitress would spin while a worker is sending, and keep that worker from the GIL."""
        with self.outbuf_lock:
            super().handle_write()


def serve_api(backend: Backend, listener: socket.socket, access: Access = OPEN) -> None:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns of every burst
    server = create_server(
        create_app(backend, access),
        sockets=[listener],
        threads=_WORKERS + MAX_LISTENERS,
        connection_limit=_MAX_CONNECTIONS,
        max_request_body_size=4 * MAX_BODY_BYTES,
        asyncore_use_poll=True,
        ident="qoslab",
    )
    assert isinstance(server, BaseWSGIServer)
    server.channel_class = _Channel
    threading.Thread(target=server.run, daemon=True).start()
