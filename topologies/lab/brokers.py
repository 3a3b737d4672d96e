"""The lab's broker processes. They live inside it, and only their API listens outside."""

import json
import socket
import subprocess
from http.client import HTTPConnection, HTTPException
from typing import Any

from topologies.errors import LabError
from topologies.lab import daemons
from topologies.lab.spec import STATE_DIR, Controllers
from topologies.system import linux

_CONFIG = STATE_DIR / "brokers.json"
# The free blocks that glibc keeps for each of dozens of threads would slowly fragment the heap.
_FRUGAL = "env", "GLIBC_TUNABLES=glibc.malloc.tcache_count=0"


class Brokers:
    def __init__(self, spec: Controllers, outside_network: int, datapath: str) -> None:
        self._command, self._outside, self._datapath = spec.command, outside_network, datapath
        self.ports = dict.fromkeys(spec.openflow, 0)
        self.of_area = {area: self._daemon(area) for area in spec.openflow}
        self.agent = daemons.Daemon(
            "agent", "the agent", lambda: daemons.start_daemon("agent", [*spec.agent, str(_CONFIG)])
        )
        _CONFIG.touch(0o600)  # it holds any tokens
        _CONFIG.write_text(spec.config)

    def _daemon(self, area: int) -> daemons.Daemon:
        return daemons.Daemon(
            f"broker-{area}",
            f"the broker of area {area}",
            lambda: self._launch(area),
            lambda: self.health(area, daemons.ANSWER_S) is not None,
        )

    def _launch(self, area: int) -> "subprocess.Popen[bytes]":
        """A broker that was stopped comes back at the same address."""
        try:
            with linux.in_network(self._outside):
                api = socket.create_server(("127.0.0.1", self.ports[area]), backlog=1024)
        except OSError as error:
            raise LabError(f"cannot listen on port {self.ports[area]}: {error.strerror}") from None
        self.ports[area] = api.getsockname()[1]
        with api:
            arguments = str(_CONFIG), str(area), str(api.fileno()), self._datapath
            command = [*_FRUGAL, *self._command, *arguments]
            return daemons.start_daemon(f"broker-{area}", command, [api.fileno()])

    def health(self, area: int, timeout_s: float = 1) -> dict[str, Any] | None:
        connection = HTTPConnection("127.0.0.1", self.ports[area], timeout=timeout_s)
        try:
            with linux.in_network(self._outside):
                connection.request("GET", "/healthz")
            response = connection.getresponse()
            health: dict[str, Any] = json.load(response)
        except (OSError, HTTPException):
            return None
        finally:
            connection.close()
        return health if response.status == 200 else None
