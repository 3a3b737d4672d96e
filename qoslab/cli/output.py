"""Terminal output. Results go to stdout, and progress and notes to stderr."""

from collections.abc import Iterable, Sequence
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
    labels = [f" -{label}-> " for label in answer.labels] or [" -> "] * (len(answer.path) - 1)
    return "".join(switch + link for switch, link in zip(answer.path, [*labels, ""], strict=True))


def print_answer(answer: "Answer") -> None:
    asked = (
        f"{format_rate(answer.rate_bps)} of {answer.traffic_class} from {answer.src} "
        f"to {answer.dst} ({answer.match})"
    )
    if not answer.admitted:
        click.echo(f"{answer.outcome.value} by area {answer.decided_by}: {answer.reason}")
        return
    verdict = "would be admitted" if answer.dry_run else f"admitted as {answer.id}"
    click.echo(f"{verdict} by area {answer.decided_by}: {asked}\npath: {labelled_path(answer)}")
