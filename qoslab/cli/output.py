"""Terminal output. Results go to stdout, and progress and notes to stderr."""

from collections.abc import Iterable, Sequence
from datetime import datetime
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
    if answer.reason:
        click.echo(answer.reason)
