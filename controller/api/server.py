"""Serves the API on threads of its own.

The two subclasses here use internals of waitress. tests/controller/api/test_waitress.py fails if
a new version of waitress changes them.
"""

import socket
import threading
from typing import Any

from waitress.channel import HTTPChannel
from waitress.server import BaseWSGIServer, create_server
from waitress.task import ThreadedTaskDispatcher

from controller.api.access import OPEN, Access
from controller.api.flows import FlowService
from controller.api.routes import MAX_BODY_BYTES, Backend, create_app

_MAX_CONNECTIONS = 900  # below the usual limit of 1,024 open files


class _Channel(HTTPChannel):
    def handle_write(self) -> None:
        """Waits for a worker that is sending. Waitress would busy-wait, and take the GIL."""
        with self.outbuf_lock:
            super().handle_write()


class _Workers(ThreadedTaskDispatcher):
    """Starts threads as needed, so that a request that waits for a switch delays no other."""

    def add_task(self, task: Any) -> None:
        with self.lock:
            self.queue.append(task)
            self.queue_cv.notify()
            running = len(self.threads)
            if running < _MAX_CONNECTIONS and len(self.queue) > running - self.active_count:
                self.threads.add(running)
                self.active_count += 1
                self.start_new_thread(self.handler_thread, running)


def serve_api(
    backend: Backend,
    listener: socket.socket,
    access: Access = OPEN,
    flows: FlowService | None = None,
) -> None:
    server = create_server(
        create_app(backend, access, flows),
        sockets=[listener],
        threads=0,
        connection_limit=_MAX_CONNECTIONS,
        max_request_body_size=4 * MAX_BODY_BYTES,
        asyncore_use_poll=True,
        ident="qoslab",
    )
    assert isinstance(server, BaseWSGIServer)
    server.channel_class, server.task_dispatcher = _Channel, _Workers()
    threading.Thread(target=server.run, daemon=True).start()
