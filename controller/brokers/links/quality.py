"""A link's own delay and loss, measured by probes and by the counters at its two ends."""

from collections import deque
from math import sqrt

from topologies.model import Link

_NOISE_MS = 5.0
_CONTROL_TRIPS = 3  # a probe waits for a busy switch as it leaves, arrives and is reported
_SKEW_S = 0.03  # between reading one end's counter and the other's
_MEMORY_S = 30.0
_ENOUGH_PACKETS = 100


class QualityEstimator:
    """One direction. It is taken to be as the topology says, until it is clearly worse."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.delay_ms, self.loss = link.delay_ms, link.loss
        self._delays_ms: deque[float] = deque(maxlen=4)
        self._control_ms: deque[float] = deque(maxlen=4)
        self._counts: deque[tuple[float, int, int]] = deque(maxlen=3)
        self._lossy_at_s = 0.0

    def probed(self, delay_ms: float, control_ms: float = 0.0) -> bool:
        """Says whether the estimate changed. The least of a few probes leaves out stalls.

        `control_ms` is the round trip to the switches, which is in a probe's time but no flow's.
        """
        self._delays_ms.append(delay_ms)
        self._control_ms.append(control_ms)
        least_ms, usual_ms = min(self._delays_ms), self._link.delay_ms
        # One slow round trip must not clear a link that is known to be slow.
        pick = max if self.delay_ms == usual_ms else min
        noise_ms = _NOISE_MS + _CONTROL_TRIPS * pick(self._control_ms)
        if len(self._delays_ms) < 4 or least_ms <= usual_ms + noise_ms:
            least_ms = usual_ms
        elif abs(least_ms - self.delay_ms) <= max(_NOISE_MS, self.delay_ms / 10):
            return False
        before, self.delay_ms = self.delay_ms, least_ms
        return least_ms != before

    def counted(self, now: float, sent: int, received: int) -> bool:
        """Loss must show in two intervals running: a skewed reading undoes itself in the next."""
        counts, before = self._counts, self.loss
        if counts and (sent < counts[-1][1] or received < counts[-1][2]):
            counts.clear()
        counts.append((now, sent, received))
        if len(counts) < 3:
            return False
        first, middle, last = counts
        packets = last[1] - first[1]
        if self._is_lossy(first, middle) and self._is_lossy(middle, last):
            self._lossy_at_s, loss = now, 1 - (last[2] - first[2]) / packets
            if abs(loss - self.loss) > self.loss / 5:
                self.loss = loss
        elif not self._is_lossy(first, last) and (
            packets >= _ENOUGH_PACKETS or now > self._lossy_at_s + _MEMORY_S
        ):  # a link that its flows have left shows no loss either, and that proves nothing
            self.loss = self._link.loss
        return self.loss != before

    def _is_lossy(self, start: tuple[float, int, int], end: tuple[float, int, int]) -> bool:
        sent, received = end[1] - start[1], end[2] - start[2]
        usual = sent * self._link.loss
        in_flight = sent * (_SKEW_S + self.delay_ms / 1000) / max(end[0] - start[0], _SKEW_S)
        return sent - received > usual + 3 * sqrt(usual) + in_flight + 1
