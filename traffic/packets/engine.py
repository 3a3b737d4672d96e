"""The process that runs every stream: `python -m traffic.packets.engine STALL_LOG_FD`.

It reads the hosts and then numbered streams as JSON lines, and writes each one's measurements.
A number without a stream stops that stream. An empty line every second shows that it runs.
It is a process of its own so that nothing else holds the interpreter when a packet is due.
"""

import gc
import os
import select
import socket
import sys
import time
from heapq import heapify, heappop, heappush

import msgspec

from topologies.system import linux
from traffic.packets.stalls import StallLog
from traffic.packets.stream import Measured, Sample, Stream
from traffic.packets.transfer import TcpTransfer, Transfer, UdpTransfer

Hosts = dict[str, tuple[int, str]]
"""Each host's name, a process in its network, and its address."""
Report = tuple[int, Sample | None, Measured | None]
"""A stream's number, and either a sample or its final figures."""

LINGER_S = 1.5
"""How long after its end a stream waits for packets that are still missing."""
_DRAIN_S = 0.02
_HEARTBEAT_S = 1.0
_LEAST_SLEEP_S = 0.0003


class Engine:
    def __init__(self, hosts: Hosts, stalls: StallLog) -> None:
        self._hosts, self._stalls = hosts, stalls
        # UDP arrivals carry their own time and are read in batches. TCP's must be read at once.
        # These are opened first: only select() sleeps under 1 ms, and it takes no high descriptor.
        self._udp, self._tcp = select.epoll(), select.epoll()
        self._networks = {
            name: linux.open_namespace(pid, "net") for name, (pid, _) in hosts.items()
        }
        self._due: list[tuple[float, int, Transfer]] = []
        self._playing: dict[int, Transfer] = {}
        self._lingering: dict[int, Transfer] = {}
        self._receivers: dict[int, Transfer] = {}

    def start(self, number: int, stream: Stream) -> None:
        kind = TcpTransfer if stream.source.protocol == "tcp" else UdpTransfer
        address = self._hosts[stream.dst][1]
        try:
            transfer = kind(stream, time.monotonic(), self._stalls, self._open, address)
        except OSError as error:
            nothing = Measured(0, 0, 1.0, 0, None, None, None, 0.0, 0.0, error.strerror)
            _report((number, None, nothing))
            return
        self._watch(transfer)
        self._playing[number] = transfer
        if stream.partner is not None and (partner := self._playing.get(stream.partner)):
            transfer.partner, partner.partner = partner, transfer
        heappush(self._due, (transfer.due, number, transfer))

    def stop(self, number: int) -> None:
        if transfer := self._playing.get(number):
            transfer.ends = min(transfer.ends, time.monotonic())
            self._due = [entry for entry in self._due if entry[1] != number]
            heapify(self._due)
            self._lingering[number] = transfer

    def run(self, orders: bytes) -> None:
        """Until our input is closed."""
        decoder = msgspec.json.Decoder(tuple[int, Stream | None])
        drain_due = heartbeat_due = 0.0
        while True:
            *lines, orders = orders.split(b"\n")
            for line in lines:
                number, stream = decoder.decode(line)
                if stream:
                    self.start(number, stream)
                else:
                    self.stop(number)
            self._send_due()
            if (now := time.monotonic()) >= drain_due:
                drain_due = now + _DRAIN_S
                self._drain(self._udp)
                self._sample(now)
                self._finish(now)
            if now >= heartbeat_due:
                heartbeat_due = now + _HEARTBEAT_S
                _write(b"")
            wake = min(drain_due, self._due[0][0]) if self._due else drain_due
            sleep_s = max(_LEAST_SLEEP_S, wake - time.monotonic())
            readable = select.select([0, self._tcp.fileno()], [], [], sleep_s)[0]
            if self._tcp.fileno() in readable:
                self._drain(self._tcp)
            if 0 in readable:
                if not (data := os.read(0, 2**16)):
                    return
                orders += data

    def _send_due(self) -> None:
        now = time.monotonic()
        while self._due and self._due[0][0] <= now:
            _, number, transfer = heappop(self._due)
            if not transfer.failed:
                transfer.send_due(now)
            if transfer.due < transfer.ends and not transfer.failed:
                heappush(self._due, (transfer.due, number, transfer))
            else:
                self._lingering[number] = transfer

    def _drain(self, poller: select.epoll) -> None:
        for fd, events in poller.poll(0):
            transfer = self._receivers[fd]
            transfer.drain()
            if transfer.receiver.fileno() != fd:  # a TCP connection was accepted
                del self._receivers[fd]
                self._watch(transfer)
            elif events & select.EPOLLHUP:
                poller.unregister(fd)

    def _sample(self, now: float) -> None:
        for number, transfer in self._playing.items():
            sending = transfer.stream.sampled and now < transfer.ends + 2 * _DRAIN_S
            if sending and (sample := transfer.sample(now)):
                _report((number, sample, None))

    def _finish(self, now: float) -> None:
        for number, transfer in list(self._lingering.items()):
            wait_s = LINGER_S if transfer.received < transfer.sent and not transfer.failed else 0
            if now >= transfer.ends + wait_s:
                del self._playing[number], self._lingering[number]
                del self._receivers[transfer.receiver.fileno()]
                _report((number, None, transfer.finish()))

    def _watch(self, transfer: Transfer) -> None:
        self._receivers[transfer.receiver.fileno()] = transfer
        poller = self._tcp if isinstance(transfer, TcpTransfer) else self._udp
        poller.register(transfer.receiver, select.EPOLLIN)

    def _open(self, host: str, kind: int) -> socket.socket:
        linux.join_namespace(self._networks[host])
        return socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)


def _report(report: Report) -> None:
    _write(msgspec.json.encode(report))


def _write(line: bytes) -> None:
    sys.stdout.buffer.write(line + b"\n")
    sys.stdout.buffer.flush()


def main() -> None:
    linux.allow_many_files()
    received = b""
    while b"\n" not in received:
        if not (data := os.read(0, 2**16)):
            return
        received += data
    hosts, _, orders = received.partition(b"\n")
    try:
        engine = Engine(msgspec.json.decode(hosts, type=Hosts), StallLog(int(sys.argv[1])))
        gc.freeze()
        engine.run(orders)
    except (FileNotFoundError, BrokenPipeError):  # the lab or the player has gone
        os._exit(1)


if __name__ == "__main__":
    main()
