"""Compares what a flow got with what its reservation promises, and names the cause of a miss."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from controller.api.schema import Answer
from controller.brokers.records import State
from controller.pipeline.policer import metered_bps
from topologies.subnets import Leg
from topologies.units import format_rate
from traffic.packets.stalls import LEAST_STALL_S
from traffic.packets.stream import Measured, Source, Stream, without_stalls

_TCP_OVERRUN = 0.05  # of its duration. TCP loses nothing, so harm shows as data that comes late.
_RANKS = {"changed": 0, "too-fast": 1, "failed": 2, "stalled": 3, "unreserved": 5, "kept": 6}
_NO_CAUSE = 4


class Verdict(NamedTuple):
    word: Literal[
        "kept", "too-fast", "stalled", "failed", "changed", "unreserved", "partial", "not-yours"
    ]
    reason: str


class Cover(NamedTuple):
    """What covers a stream at one moment, on one leg of its way."""

    leg: Leg
    held: Answer | None
    policed: int = 0
    """All that the policer of `held` has dropped so far."""
    is_hidden: bool = False
    """Whether the stream meets the policer of a reservation that the user may not see."""


def judge_way(
    before: Sequence[Cover], after: Sequence[Cover], stream: Stream, measured: Measured
) -> Verdict:
    """A reservation ends at a router, so each leg of the way has its own, or none."""
    judged = [
        (judge(a.held, b.held, stream, measured, max(0, b.policed - a.policed)), a.held, b.held)
        for a, b in zip(before, after, strict=True)
        if a.held or b.held
    ]
    if judged:
        verdict, held, _ = telling = min(judged, key=lambda one: _rank(*one))
        if held and _rank(*telling) == _NO_CAUSE and not all(cover.held for cover in before):
            harm = _harm(held, stream, measured)
            verdict = Verdict("partial", f"Your reservation covers only part of the way: {harm}.")
    elif any(cover.is_hidden for cover in (*before, *after)):
        verdict = Verdict(
            "not-yours", "Someone else's reservation covers this flow, so it cannot be judged."
        )
    else:
        return judge(None, None, stream, measured)
    return verdict._replace(reason=verdict.reason + _about_routers(before))


def _rank(verdict: Verdict, before: Answer | None, after: Answer | None) -> int:
    """Harm shows in the verdict of every leg, so the one that knows a cause comes first."""
    is_quiet = before and after and after.state is State.ACTIVE and after.path == before.path
    return _NO_CAUSE if verdict.word == "failed" and is_quiet else _RANKS[verdict.word]


def _about_routers(covers: Sequence[Cover]) -> str:
    if not (routers := [cover.leg.dst.machine for cover in covers[:-1]]):
        return ""
    bare = [f"`{c.leg.src.name} {c.leg.dst.name}`" for c in covers if not (c.held or c.is_hidden)]
    said = (
        f" A reservation ends at a router, so nothing is promised inside {' and '.join(routers)}."
    )
    return said + (f" To cover the rest, reserve {' and '.join(bare)}." if bare else "")


def judge(
    before: Answer | None,
    after: Answer | None,
    stream: Stream,
    measured: Measured,
    policed: int = 0,
) -> Verdict:
    """`before` and `after` covered the stream at its start and its end.

    `policed` is what the reservation's policer dropped meanwhile, of this stream or any other.
    """
    if not before and not after:
        return Verdict("unreserved", "No reservation covers this flow, so nothing is promised.")
    if not before or not after or (after.id, after.rate_bps) != (before.id, before.rate_bps):
        return Verdict("changed", "A reservation began, ended or changed during the flow.")
    harm = _harm(before, stream, measured)
    if harm and after.state is State.DOWN:
        return _failed(harm, after)
    if not harm and (down := next((a for a in (after, before) if a.state is State.DOWN), None)):
        return Verdict(
            "unreserved",
            f"The flow arrived, but as best effort, since the reservation was down: {down.reason}.",
        )
    if excess := _excess(before, stream.source):
        dropped = f" The policer dropped {policed} packets." if policed else ""
        return Verdict("too-fast", f"The sender is too fast: {excess}.{dropped}")
    if not harm:
        bounded = _bound_ms(before, stream) is not None
        detail = ", and no packet took longer than the bound" if bounded else ""
        return Verdict("kept", f"The reservation was kept: the flow got its rate{detail}.")
    if after.state is State.DEGRADED or after.path != before.path:
        return _failed(harm, after, moved=after.path != before.path)
    return _blame(harm, before, stream, measured, policed)


def _blame(harm: str, held: Answer, stream: Stream, measured: Measured, policed: int) -> Verdict:
    """For a flow that suffered, although neither its sender nor its broker shows a fault."""
    missing = measured.sent - measured.received
    (clear,) = without_stalls([measured])
    # A stall bunches packets, which the policer then drops. But it drops only those that we miss.
    if measured.undisturbed and policed <= missing:
        if clear is measured:
            return Verdict(
                "stalled", f"The machine stalled too often to judge the network: {harm}."
            )
        if not _harm(held, stream, clear):
            return Verdict(
                "stalled",
                f"The machine stalled: {harm}. The reservation was kept for the {clear.sent} "
                "packets that were not sent near a stall.",
            )
    if policed and (policed >= missing > 0 or stream.source.protocol == "tcp"):
        return Verdict(
            "too-fast",
            f"The sender is too fast: the policer dropped {policed} packets. Either they came in "
            "bursts, or other traffic uses the same reservation.",
        )
    if not _harm(held, stream, clear, allowance_ms=1000 * LEAST_STALL_S):
        return Verdict(
            "stalled",
            f"The machine may have stalled: {harm}. A stall of less than "
            f"{1000 * LEAST_STALL_S:g} ms would explain that, and is too short to detect.",
        )
    return _failed(harm, held)


def _failed(harm: str, held: Answer, moved: bool = False) -> Verdict:
    cause = " The reservation has moved to another path." if moved else ""
    if held.state in (State.DOWN, State.DEGRADED):
        cause = f" The reservation is {held.state.value}: {held.reason}."
    return Verdict("failed", f"The network failed: {harm}.{cause}")


def _excess(held: Answer, source: Source) -> str | None:
    if source.rate_bps > metered_bps(held.rate_bps):
        return (
            f"it sends {format_rate(source.rate_bps)}, and {format_rate(held.rate_bps)} is reserved"
        )
    burst_bytes = source.burst_frames * source.frame_bytes
    if held.burst_bytes and burst_bytes > held.burst_bytes:
        return f"it sends {burst_bytes} B at once, and the reserved burst is {held.burst_bytes} B"
    return None


def _bound_ms(held: Answer, stream: Stream) -> float | None:
    """TCP's delay includes its handshake and its own waiting, which no bound covers."""
    return held.delay_bound_ms if stream.source.protocol == "udp" else None


def _harm(held: Answer, stream: Stream, measured: Measured, allowance_ms: float = 0) -> str | None:
    if (missing := measured.sent - measured.received) > (held.max_loss or 0) * measured.sent:
        return f"{missing} of {measured.sent} packets did not arrive"
    bound_ms, most_ms = _bound_ms(held, stream), measured.max_delay_ms or 0
    if bound_ms is not None and most_ms > bound_ms + allowance_ms:
        return f"a packet took {most_ms:.1f} ms, and the bound is {bound_ms:g} ms"
    if stream.source.protocol == "tcp" and measured.overrun_s > _TCP_OVERRUN * stream.duration_s:
        return f"the last data arrived {measured.overrun_s:.1f} s late"
    return None
