"""The public lab: switches, brokers and hosts that live as long as a `with` block."""

import itertools
import os
import shlex
import subprocess
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Literal, get_args

from controller.api import client
from controller.brokers.settings import Settings
from controller.request.profiles import parse_profile
from controller.runtime.deployment import lab_spec
from qoslab._arguments import optional, parse_duration, parse_frame, parsed
from qoslab._client import Client
from qoslab._flow import Flow
from topologies.errors import InputError, QoslabError, suggest
from topologies.lab import handle
from topologies.lab.spec import Datapath
from topologies.reader import load_topology
from topologies.system import tools
from topologies.system.path import extend_path
from topologies.units import parse_bytes, parse_rate
from traffic.packets.player import Player
from traffic.packets.sources import parse_destination, source_of, two_hosts
from traffic.packets.stream import FULL_FRAME_BYTES, Stream

if TYPE_CHECKING:
    from typing_extensions import Self

_numbers = itertools.count(1)


class Lab:
    """A running network. It needs Linux and root, and ends with this process at the latest."""

    def __init__(
        self,
        topology: str | os.PathLike[str] | None = None,
        *,
        custom: str | os.PathLike[str] | None = None,
        topo: str | None = None,
        script_args: str | None = None,
        capacity: str | None = None,
        scale: str | float | None = None,
        areas: int | None = None,
        delay_unit: str | None = None,
        policy: str = "reserve",
        routing: str = "widest-shortest",
        queues: str | None = None,
        datapath: Literal["auto", "kernel", "user"] = "auto",
        name: str | None = None,
    ) -> None:
        """Returns once traffic flows. The arguments are those of `qoslab lab`."""
        if datapath not in get_args(Datapath):
            suggestion = suggest(str(datapath), get_args(Datapath))
            raise InputError(f"unknown datapath {datapath!r}: {suggestion}")
        network = load_topology(
            None if topology is None else os.fspath(topology),
            custom=None if custom is None else os.fspath(custom),
            topo=topo,
            script_args=script_args,
            capacity=None if capacity is None else str(capacity),
            scale=None if scale is None else str(scale),
            areas=areas,
            delay_unit=delay_unit,
        )
        spec = lab_spec(
            name or f"python-{os.getpid()}-{next(_numbers)}",
            network,
            Settings(policy, routing, queues),
            datapath,
        )
        extend_path()
        stack = ExitStack()
        self._adopt(stack.enter_context(handle.start_lab(spec)), stack)

    @classmethod
    def attach(cls, name: str = "default") -> "Self":
        """A lab that is running already, as after `qoslab lab`. Closing this leaves it running."""
        lab = cls.__new__(cls)
        extend_path()
        lab._adopt(handle.LabHandle(name), ExitStack())
        return lab

    def _adopt(self, running: handle.LabHandle, stack: ExitStack) -> None:
        self.name = running.name
        self._running: handle.LabHandle | None = running
        self._stack = stack
        self._lock = threading.Lock()
        self._player: Player | None = None
        self._client: Client | None = None

    def __repr__(self) -> str:
        return f"<Lab {self.name}>"

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops every flow, and returns when a lab that was started here is gone."""
        self._running = None
        self._stack.close()

    @property
    def _lab(self) -> handle.LabHandle:
        if self._running is None:
            raise QoslabError(f"lab {self.name!r} is closed: use it inside its `with` block")
        return self._running

    @property
    def client(self) -> Client:
        """A client of one of the lab's running brokers."""
        lab = self._lab
        self._client = self._client or Client(client.ApiClient.of(lab.status).url)
        return self._client

    def address(self, host: str) -> str:
        """Here and below, a host goes by its name, its address or its switch's name."""
        return self._lab.topology.host(str(host)).ip

    def send(
        self,
        src: str,
        dst: str,
        rate: str | None = None,
        *,
        to: str = "udp:5001",
        duration: str = "3s",
        frame_bytes: int = FULL_FRAME_BYTES,
        dscp: int = 0,
        profile: str | None = None,
        burst: str | int | None = None,
    ) -> Flow:
        """Starts a flow and returns at once, so that several can compete.

        A `profile` fills in the rate and the frame size, and a call gets a MOS.
        `to` is a protocol and port, as in a reservation's match. `dscp` is what the host
        writes, which switches do not trust unless the topology says so.
        """
        ends = two_hosts(self._lab.topology, str(src), str(dst))
        protocol, port = parsed("to", parse_destination, to)
        if dscp not in range(64):
            raise InputError(f"dscp: give 0 to 63, such as 46 for EF, not {dscp!r}")
        profile = optional("profile", parse_profile, profile)
        frame = parsed("frame_bytes", parse_frame, frame_bytes)
        source = source_of(
            profile,
            optional("rate", parse_rate, rate),
            protocol,
            None if frame == FULL_FRAME_BYTES else frame,  # the default gives way to a profile
            optional("burst", parse_bytes, burst),
        )
        duration_s = parsed("duration", parse_duration, duration)
        stream = Stream(*ends, port, source, duration_s, int(dscp))
        with self._lock:
            if self._player is None:
                tools.require_root("sending traffic in a lab")
                self._player = self._stack.enter_context(Player(self._lab))
        return Flow(self._player, stream, profile)

    def popen(self, host: str | None, command: str | Sequence[str]) -> "subprocess.Popen[str]":
        """Starts a command on a host, or with None beside the switches. Its output is piped.

        Text is split into words as a shell would split it, but no shell runs.
        """
        try:
            words = shlex.split(command) if isinstance(command, str) else [*map(str, command)]
        except ValueError:
            raise InputError(f"{command!r} has a quote that is not closed: close it") from None
        if not words:
            raise InputError("the command is empty: write it like 'ping -c 1 10.0.0.2'")
        return subprocess.Popen(
            self._lab.command(None if host is None else str(host), words),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )

    def run(
        self, host: str | None, command: str | Sequence[str], *, timeout: str | None = None
    ) -> str:
        """As `popen`, but waits and returns the output. Raises if the command fails.

        One that still runs after `timeout`, such as "30s", is ended and counts as failed.
        """
        timeout_s = optional("timeout", parse_duration, timeout)
        with self.popen(host, command) as process:
            try:
                output, errors = process.communicate(timeout=timeout_s)
            except subprocess.TimeoutExpired:
                raise QoslabError(f"{command!r} did not end within {timeout}") from None
            finally:
                process.kill()  # if we were interrupted
        if process.returncode:
            raise QoslabError(
                f"{command!r} failed with exit code {process.returncode}:\n{output}{errors}".strip()
            )
        return output

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        """Takes the link between two switches down, or brings it up again."""
        self._lab.set_link(str(a), str(b), bool(up))

    def set_broker(self, area: int, *, up: bool) -> None:
        """Stops an area's broker as a crash would, or starts it again. The parent's is area 0."""
        self._lab.topology.check_area(area)
        self._lab.set_broker(area, bool(up))
        self._client = None
