"""What has been measured of a link's queues."""

from msgspec import Struct

STALE_S = 1.0


class QueueLoad(Struct, frozen=True, array_like=True):
    carried_bps: float = 0.0
    backlog_bytes: float = 0.0
    drop_rate: float = 0.0
    """The share of its packets that it dropped."""


IDLE = QueueLoad()


class Penalty(Struct, frozen=True, array_like=True):
    """Stands in for a call that has been admitted, until the measurements show it."""

    rate_bps: float = 0.0
    ef_delay_ms: float = 0.0


class LinkLoad:
    """Smoothed readings. A queue that has never been used is not listed."""

    __slots__ = ("at_s", "owners_penalty", "penalties", "queues")

    def __init__(self) -> None:
        self.at_s: float | None = None
        self.queues: dict[int, QueueLoad] = {}
        self.penalties: list[tuple[float, Penalty, bool]] = []
        """Each with its end, and whether this broker admitted the call itself."""
        self.owners_penalty = Penalty()

    def is_fresh(self, now: float) -> bool:
        return self.at_s is not None and now - self.at_s <= STALE_S

    @property
    def carried_bps(self) -> float:
        return sum(queue.carried_bps for queue in self.queues.values())

    @property
    def offered_bps(self) -> float:
        """With the packets that were dropped."""
        busy = (queue for queue in self.queues.values() if queue.drop_rate < 1)
        return sum(queue.carried_bps / (1 - queue.drop_rate) for queue in busy)

    def penalise(self, penalty: Penalty, now: float, until_s: float, own: bool) -> None:
        self.penalties = [held for held in self.penalties if held[0] > now]
        self.penalties.append((until_s, penalty, own))

    def penalty(self, now: float, own_only: bool = False) -> Penalty:
        live = [p for until_s, p, own in self.penalties if until_s > now and (own or not own_only)]
        live.append(self.owners_penalty)
        return Penalty(sum(p.rate_bps for p in live), sum(p.ef_delay_ms for p in live))
