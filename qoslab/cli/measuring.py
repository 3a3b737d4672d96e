"""Runs the flow of `send` with its progress, and prints what it got beside what was promised."""

import os
from concurrent.futures import wait
from dataclasses import asdict
from typing import NamedTuple

import click
from msgspec.structs import replace

from controller.api.client import TOKEN_VARIABLE, ApiClient
from controller.api.flows import Measurement, covering
from controller.api.schema import Answer
from controller.brokers.records import State
from qoslab.cli.interrupts import catching_interrupts
from qoslab.cli.output import format_ms, measured_ms, measured_rate, print_json, print_table, say
from qoslab.tracing import Tracer
from topologies.errors import LabError, QoslabError
from topologies.lab.handle import LabHandle
from topologies.subnets import Leg, Subnets
from topologies.units import format_rate
from traffic.packets.measurement import measurement
from traffic.packets.player import Player, require_sent
from traffic.packets.stream import SAMPLE_S, Measured, Sample, Stream
from traffic.packets.verdict import Cover, Verdict, judge_way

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
    legs, _ = Subnets(lab.topology).way(*map(lab.topology.host, (stream.src, stream.dst)))
    answers, before = _look(lab, stream, legs)
    measured, samples = _play(lab, stream, title)
    _note_troubles(measured)
    verdict = None
    if before is not None and (after := _look(lab, stream, legs)[1]) is not None:
        verdict = judge_way(before, after, stream, measured)
    for leg in (cover.leg for cover in before or () if not cover.held):
        ends = leg.src.name, leg.dst.name
        for other in answers:
            if (other.src, other.dst) == ends and other.match != stream.match:
                say(f"note: {other.id} is for {other.match}, and this flow is {stream.match}")
    held = next((cover.held for cover in before or () if cover.held), None)
    return Outcome(stream, measurement(measured, profile), samples, held, verdict)


def _look(
    lab: LabHandle, stream: Stream, legs: list[Leg]
) -> tuple[list[Answer], list[Cover] | None]:
    """Switches forward without the brokers, so a flow can be measured without them too."""
    areas = [lab.topology.home_of[leg.src.switch] for leg in legs]
    try:
        answers, unreachable = ApiClient.of(lab.status, *areas[:1]).reservations()
        if not (away := [area for area in areas if area in unreachable]):
            return answers, [_cover(lab, stream, leg, answers, len(legs) > 1) for leg in legs]
        why = f"the broker of area {away[0]} is not answering"
    except QoslabError as error:
        why = str(error)
    say(f"note: the flow cannot be compared with a reservation: {why}")
    return [], None


def _cover(
    lab: LabHandle, stream: Stream, leg: Leg, answers: list[Answer], is_routed: bool
) -> Cover:
    """The policer is read in the ingress switch itself, since a broker's count is a moment old."""
    held = covering(answers, leg.src.name, leg.dst.name, stream.match)
    if not held and not os.environ.get(TOKEN_VARIABLE):  # then no reservation is hidden
        return Cover(leg, None)
    step = next(Tracer.of_lab(lab).follow(leg.src.name, stream.dst, stream.match, stream.dscp))
    if held:
        if is_routed:  # its bound is for this leg, and only the whole way is measured
            held = replace(held, delay_bound_ms=None)
        return Cover(leg, held, step.policed or 0)
    ending = (a for a in answers if a.state is State.ENDING and a.src == leg.src.name)
    is_policed = step.meter is not None and not step.foreign_rule
    return Cover(leg, None, is_hidden=is_policed and not any(a.dst == leg.dst.name for a in ending))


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
