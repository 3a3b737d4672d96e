"""Mininet's prompt, with qoslab's commands added."""

import importlib
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from mininet.cli import CLI
from mininet.log import setLogLevel

from topologies.errors import InputError, suggest
from topologies.system import linux
from topologies.units import parse_rate


class Prompt(CLI):  # type: ignore[misc]
    """Making one runs it, until the user leaves."""

    def __init__(
        self, mininet: Any, qoslab: tuple[str, ...], lab: str, outside_network: int
    ) -> None:
        self._command, self._lab_name = qoslab, lab
        self._outside = outside_network
        signal.signal(signal.SIGINT, signal.default_int_handler)
        setLogLevel("output")
        super().__init__(mininet)
        sys.stdout.flush()

    @classmethod
    def initReadline(cls) -> None:
        """Line editing, without the history file that Mininet would leave in root's home."""
        with suppress(ImportError):
            importlib.import_module("readline")

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except Exception as error:  # a mistake at the prompt must not end the lab
            print(f"*** {type(error).__name__}: {error}", file=sys.stderr)
            return False

    def do_reserve(self, line: str) -> None:
        """Reserve bandwidth: reserve SRC DST --rate 2M [--class ef] [--match udp:5001]
        With a proven delay: reserve SRC DST --profile g711 --max-delay 150ms
        or: reserve SRC DST --rate 2M --burst 3kB [--max-frame 214B] --max-delay 50ms
        """
        self._qoslab("reserve", line)

    def do_release(self, line: str) -> None:
        """End a reservation: release ID"""
        self._qoslab("release", line)

    def do_list(self, line: str) -> None:
        """Show the reservations: list"""
        self._qoslab("list", line)

    def do_send(self, line: str) -> None:
        """Send and measure: send SRC DST --rate 2M|--profile g711 [--to udp:5004] [--plot FILE]
        Start a flood: send SRC DST --rate 2M --background
        End it: send --stop
        """
        self._qoslab("send", line)

    def do_capture(self, line: str) -> None:
        """Write a link's packets to a file: capture A B --out FILE [--duration 5s]"""
        self._qoslab("capture", line)

    def do_trace(self, line: str) -> None:
        """Trace a packet through the switches: trace SRC DST, or trace ID"""
        self._qoslab("trace", f"--inside {line}")

    def do_status(self, line: str) -> None:
        """Show the hosts, switches and brokers: status"""
        self._qoslab("status", line)

    def do_link(self, line: str) -> None:
        """Take a link between two switches down, or bring it up: link A B down|up"""
        self._qoslab("link", line)

    def do_switch(self, line: str) -> None:
        """Turn a switch off or on: switch S down|up"""
        self._qoslab("switch", line)

    def do_resize(self, line: str) -> None:
        """Change a reservation's rate: resize ID --rate 3M"""
        self._qoslab("resize", line)

    def do_broker(self, line: str) -> None:
        """Stop or start an area's broker: broker AREA stop|start"""
        self._qoslab("broker", line)

    def do_down(self, line: str) -> Any:
        """End the lab: down"""
        return self.do_exit(line)

    def do_iperf(self, line: str) -> None:
        """Send TCP for 5 s with iperf3, to port 5001: iperf [SRC DST]"""
        self._iperf(line.split(), "")

    def do_iperfudp(self, line: str) -> None:
        """Send UDP for 5 s with iperf3, to port 5001: iperfudp [RATE [SRC DST]]"""
        rate, *hosts = line.split() or ["10M"]
        self._iperf(hosts, f"-u -b {parse_rate(rate)}")

    def _iperf(self, names: list[str], options: str) -> None:
        """Mininet's own waits for output that today's iperf lacks, and kills by name."""
        hosts = {host.name: host for host in self.mn.hosts}
        if len(names) not in (0, 2) or not hosts.keys() >= set(names):
            raise InputError(f"name two hosts, or none: {suggest('', hosts)}")
        src, dst = [hosts[n] for n in names] if names else (self.mn.hosts[0], self.mn.hosts[-1])
        with dst.popen("timeout 40 iperf3 -s -1 -p 5001 --forceflush", text=True) as server:
            try:
                any("listening" in said for said in server.stdout)
                self.default(f"{src} timeout 30 iperf3 -c {dst.IP()} -p 5001 -t 5 {options}")
            finally:
                server.terminate()

    def _qoslab(self, command: str, line: str) -> None:
        words = [command, "--name", self._lab_name, *shlex.split(line)]
        sys.stdout.flush()
        with linux.in_network(self._outside):
            process = subprocess.Popen([*self._command, *words])
        while process.returncode is None:
            with suppress(KeyboardInterrupt):  # it gets Ctrl-C too, and may have results to print
                process.wait()
