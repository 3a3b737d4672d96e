"""The `experiment` command."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qoslab.cli import options
from qoslab.cli.files import give_to_user
from qoslab.cli.output import print_json, print_table, say
from qoslab.cli.unused import note_unused
from topologies.errors import InputError, QoslabError

if TYPE_CHECKING:
    from traffic.experiments.study import Results, Study


@click.command()
@click.argument("name", metavar="NAME|FILE")
@click.option("--quick", is_flag=True, help="Make fewer and shorter runs, for a first look.")
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    help="How many times each point is run, each with another seed.",
)
@click.option("--no-lab", is_flag=True, help="Run only the simulated part, which needs no root.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Default: results/NAME."
)
@click.option("--fresh", is_flag=True, help="Ignore the saved results of earlier runs.")
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Spread the runs over the workers of a Dask scheduler, such as tcp://HOST:8786.",
)
@options.json_option
def experiment(
    name: str,
    quick: bool,
    seeds: int | None,
    no_lab: bool,
    out: Path | None,
    fresh: bool,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Run a study, and write its report. An interrupted study continues where it stopped.

    NAME is hbb, routing, path-queue, class-routing, mcqos or delay.
    """
    from dataclasses import replace

    from topologies.errors import LabError
    from topologies.system.tools import check_prerequisites
    from traffic.experiments.report import write_report
    from traffic.experiments.runner import run_study
    from traffic.experiments.study import Effort
    from traffic.studies import load_study

    study = load_study(name, Effort(quick, seeds))
    if _only_replays(study):
        note_unused("the calls are listed, so every run is the same", "--seeds")
    simulated = [sweep for sweep in study.sweeps if not sweep.in_lab]
    if len(simulated) == len(study.sweeps):
        note_unused(f"no part of {study.name} runs in the lab", "--no-lab")
    if no_lab:
        if not simulated:
            raise InputError(f"all of {study.name} runs in the lab: leave out --no-lab")
        study = replace(study, sweeps=simulated)
    elif len(simulated) < len(study.sweeps) and scheduler is None:
        try:
            check_prerequisites()
        except LabError as error:
            raise LabError(f"{error}{', or add --no-lab' if simulated else ''}") from None

    folder = out or Path("results", study.name + "-quick" * quick)
    with _output_folder(folder), _progress_bar(study.name) as progress:
        try:
            results = run_study(study, folder, progress, fresh, scheduler)
        except KeyboardInterrupt:
            raise QoslabError("interrupted: run the same command to continue") from None
        write_report(study, results, folder)
    if as_json:
        print_json({"report": str(folder / "report.html"), "results": str(folder / "results.json")})
    else:
        _print_findings(study, results)
        click.echo(f"\nThe report is {folder / 'report.html'}, beside results.csv and results.json")


def _only_replays(study: "Study") -> bool:
    from traffic.workloads.workload import Workload

    return all(
        not sweep.in_lab
        and any(isinstance(given, Workload) and not given.traffic for given in trial.arguments)
        for sweep in study.sweeps
        for trial in sweep.trials
    )


@contextmanager
def _output_folder(folder: Path) -> Iterator[None]:
    """Under sudo, the files that are made in the folder will belong to the user, not to root."""
    made = [path for path in (folder, *folder.parents) if not os.path.exists(path)]  # noqa: PTH110
    try:
        folder.mkdir(parents=True, exist_ok=True)
        before = set(folder.iterdir())
        try:
            yield
        finally:
            for path in (*made, *(set(folder.iterdir()) - before)):
                give_to_user(path)
    except OSError as error:
        raise QoslabError(
            f"{error.filename or folder}: {error.strerror}: try another --out"
        ) from None


@contextmanager
def _progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, tenths = bar.add_task(title), set[int]()

        def update(done: int, total: int) -> None:
            if not tenths and done:
                say(f"{done} of {total} runs are kept from before (--fresh runs them again)")
            elif not console.is_terminal and 10 * done // total not in tenths:
                say(f"{title}: {done} of {total} runs")
            tenths.add(10 * done // total)
            bar.update(task, completed=done, total=total)

        yield update


def _print_findings(study: "Study", results: list["Results"]) -> None:
    from textwrap import fill

    from traffic.experiments.findings import flag_warning
    from traffic.experiments.report import flags_of, table_of
    from traffic.experiments.study import ResultTable

    for sweep, found in zip(study.sweeps, results, strict=True):
        text = f"{sweep.title}, {sweep.source}. {sweep.finding(found).text} {flag_warning(found)}"
        click.echo(f"\n{fill(text, 100, break_on_hyphens=False)}")
        tables = [table for table in sweep.summaries(found) if isinstance(table, ResultTable)]
        for table in tables or [table_of(found, sweep.measures[0], sweep.x_title)]:
            click.echo(f"\n{sweep.title}, {sweep.source}: {table.title}")
            print_table(table.header, table.rows)
            if table.note:
                click.echo(fill(table.note, 100, break_on_hyphens=False))
        for flag in flags_of(found):
            say(f"warning: {flag}")
