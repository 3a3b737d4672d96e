"""Runs the flow of `send` with its progress, and prints what it got beside what was promised."""

from concurrent.futures import wait
from dataclasses import asdict
from typing import NamedTuple

import click

from controller.api.client import ApiClient
from controller.api.flows import Measurement
from controller.api.schema import Answer
from qoslab.cli.interrupts import catching_interrupts
from qoslab.cli.output import format_ms, measured_ms, measured_rate, print_json, print_table, say
from qoslab.tracing import Tracer
from topologies.errors import LabError, QoslabError
from topologies.lab.handle import LabHandle
from topologies.units import format_rate
from traffic.packets.measurement import measurement
from traffic.packets.player import Player, require_sent
from traffic.packets.stream import SAMPLE_S, Measured, Sample, Stream
from traffic.packets.verdict import Verdict, covering, judge

_SAMPLES_A_LINE = round(1 / SAMPLE_S)
_NOTABLE_SLIP = 0.02


class Outcome(NamedTuple):
    stream: Stream
    figures: Measurement
    samples: list[Sample]
    held: Answer | None
    verdict: Verdict | None
    """None if the brokers could not be asked."""


def measure(lab: LabHandle, stream: Stream, profile: str | None, title: str) -> Outcome:
    answers = _reservations(lab, stream)
    held = covering(answers or (), stream)
    policed_before = _policed(lab, stream) if held else 0
    measured, samples = _play(lab, stream, title)
    _note_troubles(measured)
    verdict = None
    if answers is not None and (later := _reservations(lab, stream)) is not None:
        policed = max(0, _policed(lab, stream) - policed_before) if held else 0
        verdict = judge(held, covering(later, stream), stream, measured, policed)
    if not held:
        for other in answers or ():
            if (other.src, other.dst) == (stream.src, stream.dst) and other.match != stream.match:
                say(f"note: {other.id} is for {other.match}, and this flow is {stream.match}")
    return Outcome(stream, measurement(measured, profile), samples, held, verdict)


def _reservations(lab: LabHandle, stream: Stream) -> list[Answer] | None:
    """Switches forward without the brokers, so a flow can be measured without them too."""
    area = lab.topology.home_of[lab.topology.host(stream.src).switch]
    try:
        answers, unreachable = ApiClient.of(lab.status, area).reservations()
        if area not in unreachable:
            return answers
        why = f"the broker of area {area} is not answering"
    except QoslabError as error:
        why = str(error)
    say(f"note: the flow cannot be compared with a reservation: {why}")
    return None


def _policed(lab: LabHandle, stream: Stream) -> int:
    """Read from the ingress switch itself, since a broker's count is a moment old."""
    return next(Tracer(lab).follow(stream.src, stream.dst, stream.match, stream.dscp)).policed or 0


def _play(lab: LabHandle, stream: Stream, title: str) -> tuple[Measured, list[Sample]]:
    samples: list[Sample] = []
    shown = 0
    with Player(lab) as player, catching_interrupts() as interrupted:
        say(f"sending {title} for {stream.duration_s:g} s")
        playing = player.play(stream, samples.append)
        while True:
            ended = wait([playing], SAMPLE_S / 2).done
            if not lab.is_running:
                raise LabError(f"lab {lab.name!r} ended while the flow was sending")
            while len(samples) >= shown + _SAMPLES_A_LINE:
                began_s = samples[shown - 1].time_s if shown else 0
                say(_progress(stream, began_s, samples[shown : (shown := shown + _SAMPLES_A_LINE)]))
            if ended:
                return require_sent(stream, playing.result()), samples
            if interrupted():
                player.stop(playing)


def _progress(stream: Stream, began_s: float, samples: list[Sample]) -> str:
    sent, received = sum(s.sent for s in samples), sum(s.received for s in samples)
    rate_bps = 8 * stream.source.frame_bytes * received / (samples[-1].time_s - began_s)
    most_ms = max((s.max_delay_ms for s in samples if s.max_delay_ms is not None), default=None)
    return (
        f"{samples[-1].time_s:4.0f} s: sent {sent}, received {received}, "
        f"{measured_rate(rate_bps)}, peak delay {measured_ms(most_ms)}"
    )


def _note_troubles(measured: Measured) -> None:
    if measured.error:
        say(f"note: the sender's host reported an error: {measured.error}")
    if measured.slipped_s > _NOTABLE_SLIP * measured.duration_s:
        say(
            f"note: the machine did not keep up, so the sender lost {measured.slipped_s:.2f} s "
            "and sent less than was asked"
        )


def print_outcome(outcome: Outcome, as_json: bool) -> None:
    stream, got, _, held, verdict = outcome
    if as_json:
        print_json(
            asdict(got)
            | {
                "reservation": held and held.id,
                "reserved_bps": held and held.rate_bps,
                "delay_bound_ms": held and held.delay_bound_ms,
                "verdict": verdict and verdict.word,
                "reason": verdict and verdict.reason,
            }
        )
        return
    loss = "Loss" if stream.source.protocol == "udp" else "Retransmitted"
    figures = {
        "Packets": f"{got.received} of {got.sent}",
        loss: f"{got.loss:.1%}",
        "Rate": measured_rate(got.rate_bps),
        "Mean delay": measured_ms(got.mean_delay_ms),
        "99th percentile": measured_ms(got.p99_delay_ms),
        "Peak delay": measured_ms(got.max_delay_ms),
        "Jitter": measured_ms(got.jitter_ms),
    } | ({} if got.mos is None else {"MOS": f"{got.mos:.1f}"})
    say("")
    if held:
        promised = _promises(held)
        rows = [[name, value, promised.get(name, "")] for name, value in figures.items()]
        print_table(["", "Measured", f"Promised by {held.id}"], rows)
    else:
        print_table(["", "Measured"], figures.items())
    if verdict:
        click.echo(f"\n{verdict.reason}")


def _promises(held: Answer) -> dict[str, str]:
    promised = {
        "Loss": f"at most {100 * held.max_loss:g}%" if held.max_loss else "no loss",
        "Rate": f"up to {format_rate(held.rate_bps)}",
    }
    if held.delay_bound_ms is not None:
        promised["Peak delay"] = f"at most {format_ms(held.delay_bound_ms)}"
    elif held.max_delay_ms is not None:
        promised["Peak delay"] = f"{format_ms(held.max_delay_ms)}, but not proven"
    return promised
