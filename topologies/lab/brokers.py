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
    def __init__(self, spec: Controllers, outside_network: int) -> None:
        self._command, self._agent_command = spec.command, spec.agent
        self._agent: subprocess.Popen[bytes] | None = None
        self._outside = outside_network
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self.ports = dict.fromkeys(spec.openflow, 0)
        _CONFIG.touch(0o600)  # it holds any tokens
        _CONFIG.write_text(spec.config)

    def pid(self, area: int) -> int | None:
        process = self._processes.get(area)
        return process.pid if process and process.poll() is None else None

    def start(self, area: int) -> None:
        """A broker that was stopped comes back at the same address."""
        if self.pid(area):
            return
        try:
            with linux.in_network(self._outside):
                api = socket.create_server(("127.0.0.1", self.ports[area]), backlog=1024)
        except OSError as error:
            raise LabError(f"cannot listen on port {self.ports[area]}: {error.strerror}") from None
        self.ports[area] = api.getsockname()[1]
        with api:
            command = [*_FRUGAL, *self._command, str(_CONFIG), str(area), str(api.fileno())]
            self._processes[area] = daemons.start_daemon(f"broker-{area}", command, [api.fileno()])

    def start_agent(self) -> None:
        self._agent = daemons.start_daemon("agent", [*self._agent_command, str(_CONFIG)])

    @property
    def agent_pid(self) -> int | None:
        return self._agent.pid if self._agent and self._agent.poll() is None else None

    def stop(self, area: int) -> None:
        """As a crash would: a broker has nothing to save."""
        if process := self._processes.pop(area, None):
            process.kill()
            process.wait()

    @property
    def died(self) -> list[int]:
        """Those that have ended without being told to."""
        return [area for area in self._processes if not self.pid(area)]

    def check_alive(self, area: int) -> None:
        if not self.pid(area):
            tail = daemons.log_tail(f"broker-{area}")
            raise LabError(f"the broker of area {area} has stopped. {tail}")

    def health(self, area: int) -> dict[str, Any] | None:
        connection = HTTPConnection("127.0.0.1", self.ports[area], timeout=1)
        try:
            with linux.in_network(self._outside):
                connection.request("GET", "/healthz")
            health: dict[str, Any] = json.load(connection.getresponse())
        except (OSError, HTTPException):
            return None
        finally:
            connection.close()
        return health
