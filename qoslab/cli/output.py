"""Terminal output. Results go to stdout, and progress and notes to stderr."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import click

from topologies.units import format_rate

if TYPE_CHECKING:
    from controller.api.schema import Answer


def say(message: str) -> None:
    click.echo(message, err=True)


def print_json(value: object) -> None:
    import msgspec

    click.echo(msgspec.json.encode(value))


def report(value: object, text: str, as_json: bool) -> None:
    if as_json:
        print_json(value)
    else:
        click.echo(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never wraps or cuts a cell, so that an id or an address can be copied."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(title))
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console(width=10_000)
    with console.capture() as drawn:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in drawn.get().splitlines()))


def format_ms(time_ms: float) -> str:
    return f"{time_ms:.10g} ms"


def measured_rate(rate_bps: float | None) -> str:
    """To three digits, since the rest is noise."""
    return "-" if rate_bps is None else format_rate(round(float(f"{rate_bps:.3g}")))


def measured_ms(time_ms: float | None) -> str:
    return "-" if time_ms is None else f"{time_ms:.1f} ms"


def labelled_path(answer: "Answer") -> str:
    """`A -3000-> C -4000-> D`, with the label that each link carries."""
    if not answer.labels:
        return " -> ".join(answer.path)
    links = [*(f" -{label}-> " for label in answer.labels), ""]
    return "".join(switch + link for switch, link in zip(answer.path, links, strict=True))


def print_answer(answer: "Answer") -> None:
    if answer.admitted:
        _print_admission(answer)
    else:
        click.echo(f"{answer.outcome.value} by area {answer.decided_by}: {answer.reason}")
    if answer.min_delay_ms is not None:
        click.echo(f"least delay bound: {format_ms(answer.min_delay_ms)}")
    if answer.dry_run and answer.bound_parts:
        _print_bound_parts(answer)
    if answer.candidates:
        rows = [
            [
                " -> ".join(c.path),
                "-" if c.available_bps is None else f"{c.available_bps / 1e6:.2f} Mbit/s",
                "-" if c.delay_ms is None else f"{c.delay_ms:.1f} ms",
                "-" if c.loss is None else f"{c.loss:.2g}",
                c.pruned or "",
            ]
            for c in answer.candidates
        ]
        print_table(["LSP", "Idle", "Queueing", "Drop rate", "Pruned for"], rows)


def _print_admission(answer: "Answer") -> None:
    verdict = "would be admitted" if answer.dry_run else f"admitted as {answer.id}"
    click.echo(
        f"{verdict} by area {answer.decided_by}: {format_rate(answer.rate_bps)} of "
        f"{answer.traffic_class} from {answer.src} to {answer.dst} ({answer.match})"
        + (", and back" if answer.pair else "")
    )
    click.echo(f"path: {labelled_path(answer)}")
    for a, b, detour in zip(answer.path, answer.path[1:], answer.detours, strict=False):
        click.echo(f"without {a} -> {b}: {' -> '.join(detour)}")
    for word, time_s in (("from", answer.start_at_s), ("until", answer.end_at_s)):
        if time_s:
            click.echo(f"{word} {datetime.fromtimestamp(time_s):%Y-%m-%d %H:%M:%S}")
    if answer.delay_bound_ms is not None:
        click.echo(
            f"delay bound: {format_ms(answer.delay_bound_ms)}"
            + (f" towards {answer.dst}" if answer.pair else "")
            + f", for bursts of up to {answer.burst_bytes} B"
        )
    if answer.reason:
        click.echo(answer.reason)
    if answer.note:
        click.echo(f"note: {answer.note}")


def _print_bound_parts(answer: "Answer") -> None:
    parts = answer.bound_parts
    for (a, b), part in zip(pairwise(answer.path), parts, strict=False):
        if (a, b) != (part.src, part.dst):
            click.echo(f"the bound is that of the slowest way, without {a} -> {b}:")
            break
    totals_ms = accumulate(part.budget_ms + part.link_delay_ms for part in parts)
    rows = [
        [
            *(f"{part.src} -> {part.dst}", part.queue, f"{part.burst_bytes} B"),
            *map(format_ms, (part.budget_ms, part.link_delay_ms, total_ms)),
        ]
        for part, total_ms in zip(parts, totals_ms, strict=True)
    ]
    print_table(["Link", "Queue", "Burst", "Budget", "Link delay", "Total"], rows)
