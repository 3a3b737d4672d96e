"""Draws a flow's delay and rate over time."""

import io
from collections.abc import Sequence
from math import nan

from matplotlib.figure import Figure

from controller.api.schema import Answer
from traffic.packets.stream import Sample, Stream

_GOT, _SENT, _PROMISED = "#0072b2", "#999999", "#d55e00"


def draw(
    title: str, stream: Stream, samples: Sequence[Sample], held: Answer | None, image_format: str
) -> bytes:
    figure = Figure((9, 5.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    delay, rate = figure.subplots(2, sharex=True)
    edges = [0, *(sample.time_s for sample in samples)]

    peak = [nan if s.max_delay_ms is None else s.max_delay_ms for s in samples]
    mean = [nan if s.mean_delay_ms is None else s.mean_delay_ms for s in samples]
    delay.stairs(peak, edges, fill=True, color=_GOT, alpha=0.25, label="peak")
    delay.stairs(mean, edges, baseline=None, color=_GOT, linewidth=2, label="mean")
    if held and held.delay_bound_ms is not None:
        delay.axhline(held.delay_bound_ms, color=_PROMISED, linestyle="--", label="proven bound")
    delay.set_ylabel("One-way delay (ms)")

    unit, size = ("Mbit/s", 1e6) if stream.source.rate_bps >= 1e6 else ("kbit/s", 1e3)
    frame = 8 * stream.source.frame_bytes / size
    sent = [frame * s.sent / (s.time_s - began) for s, began in zip(samples, edges, strict=False)]
    rate.stairs(sent, edges, fill=True, color=_SENT, alpha=0.3, label="sent")
    received = [sample.rate_bps / size for sample in samples]
    rate.stairs(received, edges, baseline=None, color=_GOT, linewidth=2, label="received")
    if held:
        rate.axhline(held.rate_bps / size, color=_PROMISED, linestyle="--", label="reserved")
    rate.set(xlabel="Time (s)", ylabel=f"Rate ({unit})", xlim=(0, edges[-1] or 1))

    for axes in (delay, rate):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=110)
    return image.getvalue()
