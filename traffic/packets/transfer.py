"""Both ends of one stream. Hosts share the machine's clock, so one-way delay can be measured."""

import socket
import struct
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from traffic.packets.stalls import StallLog
from traffic.packets.stream import LOSS_WINDOW_S, SAMPLE_S, Measured, Sample, Stream
from traffic.packets.tally import Tallies, Tally

OpenSocket = Callable[[str, int], socket.socket]
"""(host, socket type) to a socket in that host's network."""

_STAMP = struct.Struct("qq")  # when it was sent, and how many were before it
_TIMESPEC = struct.Struct("ll")
_SO_TIMESTAMPNS, _SO_RCVBUFFORCE = 35, 33
_TCP_INFO_FIELDS = 100, 156, 216  # total_retrans, data_segs_out and dsack_dups in struct tcp_info

MAX_CATCH_UP_S = 0.05
"""A longer burst would be the sender's fault, but would be measured as the network's."""
_MOST_UNSENT_BYTES, _BLOCKED_S = 4 * 2**20, 0.01


def stamp_arrivals(receiver: socket.socket) -> None:
    """Has the kernel stamp each packet and keep many, so it does not matter how late we read."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 8 * 2**20)


def arrival_ns(ancillary: list[tuple[int, int, bytes]]) -> int:
    seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
    return int(seconds * 10**9 + nanoseconds)


class Transfer(ABC):
    header_bytes: int
    sender: socket.socket
    receiver: socket.socket

    def __init__(self, stream: Stream, now: float, stalls: StallLog) -> None:
        self.stream = stream
        self.due = self._began = self._origin = max(now, stream.start_s)
        self.ends = self._began + stream.duration_s
        self.sent = self.received = 0
        self.error: str | None = None
        self.failed = False
        self.partner: Transfer | None = None
        self._losses: deque[float] = deque()
        self._tallies = Tallies(stalls)
        self._departures = stream.source.departures(stream.seed)
        next(self._departures)
        self._payload = bytearray(max(_STAMP.size, stream.source.frame_bytes - self.header_bytes))
        self._first_delay_ns = self._last_delay_ns = self._last_arrival_ns = 0
        self._blocked_s = 0.0
        self._catch_up_s = min(MAX_CATCH_UP_S, stream.source.slack_s)
        self._interval, self._interval_began = Tally(), self._began
        self._expected = self._expected_before = 0

    def send_due(self, now: float) -> None:
        """Sends one packet, and moves `due` on to the next."""
        self._origin += max(0.0, min(now, self.ends) - self.due - self._catch_up_s)
        _STAMP.pack_into(self._payload, 0, sent_ns := time.time_ns(), self.sent)
        self._send()
        self._tallies.at(sent_ns).sent += 1
        self._interval.sent += 1
        self.due = self._origin + next(self._departures)

    @abstractmethod
    def _send(self) -> None: ...

    @abstractmethod
    def drain(self) -> None:
        """Reads all that has arrived."""

    def _lost(self, packets: int, now: float) -> None:
        if (most := self.stream.max_losses) is None or self.failed:
            return
        self._losses.extend([now] * min(packets, most + 1))
        while self._losses and self._losses[0] <= now - LOSS_WINDOW_S:
            self._losses.popleft()
        if len(self._losses) > most:
            for transfer in filter(None, (self, self.partner)):
                transfer.failed, transfer.ends = True, min(transfer.ends, now)

    def sample(self, now: float) -> Sample | None:
        """Of the time since the last one, if the next is due."""
        began, since = self._began, self._interval_began
        if (now - began) // SAMPLE_S <= (since - began) // SAMPLE_S or now - since < SAMPLE_S / 2:
            return None
        tally, self._interval, self._interval_began = self._interval, Tally(), now
        expected, self._expected_before = self._expected - self._expected_before, self._expected
        return Sample(
            time_s=now - began,
            sent=tally.sent,
            received=tally.received,
            rate_bps=self._rate_bps(tally, now - since),
            mean_delay_ms=tally.mean_delay_ms,
            max_delay_ms=tally.max_delay_ms,
            expected=expected,
        )

    def _rate_bps(self, tally: Tally, duration_s: float) -> int:
        return round(tally.received * self.stream.source.frame_bytes * 8 / duration_s)

    def finish(self) -> Measured:
        everything, undisturbed = self._tallies.totals()
        self._stop()
        duration_s = max(self.ends - self._began, 1e-3)
        measured = self._measured(everything, duration_s)
        if undisturbed[0].sent < self.sent:
            each_s = duration_s / self.sent
            parts = [self._measured(part, each_s * max(1, part.sent)) for part in undisturbed]
            measured = replace(measured, undisturbed=parts)
        self.sender.close()
        self.receiver.close()
        return measured

    def _measured(self, tally: Tally, duration_s: float) -> Measured:
        count = tally.received
        ended = self.ends + time.time() - time.monotonic()  # by the clock of the packets
        return Measured(
            sent=tally.sent,
            received=count,
            loss=self._loss(tally),
            rate_bps=self._rate_bps(tally, duration_s),
            mean_delay_ms=tally.mean_delay_ms,
            max_delay_ms=tally.max_delay_ms,
            jitter_ms=tally.jitter_sum_ns / (count - 1) / 1e6 if count > 1 else None,
            slipped_s=self._origin - self._began - self._blocked_s,
            duration_s=duration_s,
            error=self.error,
            failed=self.failed,
            delays=tally.delays,
            overrun_s=max(0.0, (self._last_arrival_ns - self._first_delay_ns) / 1e9 - ended),
        )

    @abstractmethod
    def _stop(self) -> None: ...

    @abstractmethod
    def _loss(self, tally: Tally) -> float: ...

    def _arrived(self, packet: bytes | bytearray, at_ns: int) -> None:
        sent_ns = _STAMP.unpack_from(packet)[0]
        delay_ns = at_ns - sent_ns
        jitter_ns = abs(delay_ns - self._last_delay_ns) if self.received else 0
        self._tallies.at(sent_ns).arrived(delay_ns, jitter_ns)
        if self.stream.sampled:
            self._interval.arrived(delay_ns, jitter_ns)
        if not self.received:
            self._first_delay_ns = delay_ns
        self.received += 1
        self._last_delay_ns, self._last_arrival_ns = delay_ns, at_ns

    def _open(self, open_socket: OpenSocket, kind: int, address: str) -> None:
        stream = self.stream
        self.sender, self.receiver = open_socket(stream.src, kind), open_socket(stream.dst, kind)
        self.sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, stream.dscp << 2)
        self.receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        self.receiver.bind((address, stream.port))


class UdpTransfer(Transfer):
    header_bytes = 42

    def __init__(
        self, stream: Stream, now: float, stalls: StallLog, open_socket: OpenSocket, address: str
    ) -> None:
        super().__init__(stream, now, stalls)
        self._open(open_socket, socket.SOCK_DGRAM, address)
        stamp_arrivals(self.receiver)
        self.sender.connect((address, stream.port))

    def _send(self) -> None:
        self.sent += 1
        try:
            self.sender.send(self._payload)
        except OSError as error:
            self.error = error.strerror

    def drain(self) -> None:
        with suppress(BlockingIOError):
            while True:
                packet, stamps, _, _ = self.receiver.recvmsg(_STAMP.size, 64)
                self._arrived(packet, arrival_ns(stamps))
                if (number := _STAMP.unpack(packet)[1]) > self._expected:
                    self._lost(number - self._expected, time.monotonic())
                self._expected = max(self._expected, number + 1)

    def _stop(self) -> None:
        self._lost(self.sent - self._expected, self.ends)

    def _loss(self, tally: Tally) -> float:
        return 1 - tally.received / tally.sent if tally.sent else 1.0


class TcpTransfer(Transfer):
    """Writes a segment's worth at each departure. Delay runs from that write to its read."""

    header_bytes = 66

    def __init__(
        self, stream: Stream, now: float, stalls: StallLog, open_socket: OpenSocket, address: str
    ) -> None:
        super().__init__(stream, now, stalls)
        self._open(open_socket, socket.SOCK_STREAM, address)
        self.receiver.listen(1)
        self.sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if window_bytes := stream.source.window_bytes:
            self.sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
            self.sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, window_bytes // 2)
        # From the same port, so that a two-way reservation's match covers the acknowledgements.
        self.sender.bind(("", stream.port))
        self._resent = 0
        self.sender.connect_ex((address, stream.port))
        self._accepted = False
        self._unsent, self._unread = bytearray(), bytearray()

    def send_due(self, now: float) -> None:
        if len(self._unsent) < _MOST_UNSENT_BYTES:
            super().send_due(now)
        else:  # as a blocked writer would, or a long flow above the link's rate fills the memory
            pause_s = now + _BLOCKED_S - self.due
            self._blocked_s += pause_s
            self._origin += pause_s
            self.due += pause_s
            self._push()

    def _send(self) -> None:
        self.sent += 1
        self._unsent += self._payload
        self._push()
        if self.stream.max_losses is not None and (resent := self._segments()[0]) > self._resent:
            self._lost(resent - self._resent, time.monotonic())
            self._resent = resent

    def _push(self) -> None:
        try:
            del self._unsent[: self.sender.send(self._unsent)]
        except BlockingIOError:
            pass  # still connecting, or the network is slower than we are
        except OSError as error:
            self.error = error.strerror
            self._unsent.clear()

    def drain(self) -> None:
        """The first time, `receiver` turns from the listening socket into the connection."""
        size = len(self._payload)
        if self._unsent:
            self._push()
        with suppress(OSError):
            if not self._accepted:
                connection, _ = self.receiver.accept()
                self.receiver.close()
                self.receiver, self._accepted = connection, True
                connection.setblocking(False)
            while data := self.receiver.recv(2**16):
                self._unread += data
                while len(self._unread) >= size:
                    self._arrived(self._unread, time.time_ns())
                    del self._unread[:size]

    def _segments(self) -> tuple[int, int]:
        """How many were lost, leaving out those sent again needlessly, and how many were sent."""
        info = self.sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 220)
        again, sent, needless = (struct.unpack_from("I", info, at)[0] for at in _TCP_INFO_FIELDS)
        return max(0, again - needless), sent

    def _stop(self) -> None:
        # Reset at close: what is still unsent must not leak into the next measurement.
        self.sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _loss(self, tally: Tally) -> float:
        """Of the whole stream, as the kernel does not say when it sent a segment again."""
        again, segments = self._segments()
        return min(1.0, float(again / segments)) if segments else 1.0
