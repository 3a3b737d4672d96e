"""Commands that ask a running lab's brokers."""

import sys

import click

from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import labelled_path, print_answer, print_json, print_table, say
from topologies.errors import QoslabError
from topologies.units import format_rate, parse_rate


@click.command()
@click.argument("src")
@click.argument("dst")
@click.option(
    "--rate",
    "rate_bps",
    required=True,
    metavar="R",
    callback=options.parsed(parse_rate),
    help="Such as 2M or 500k, counting whole Ethernet frames.",
)
@click.option(
    "--class", "traffic_class", default="ef", show_default=True, help="ef, af4 to af1, or be."
)
@click.option("--match", help="Protocol and destination port, as udp:5001. Default: all IP.")
@click.option("--dry-run", is_flag=True, help="Decide, but book nothing.")
@options.name_option
@options.json_option
def reserve(
    src: str,
    dst: str,
    rate_bps: int,
    traffic_class: str,
    match: str | None,
    dry_run: bool,
    name: str,
    as_json: bool,
) -> None:
    """Ask for bandwidth from SRC to DST, one way.

    Each is a host's name or address, or a switch's name for its first host.
    """
    from controller.api.client import Client
    from controller.api.schema import ReservationRequest
    from controller.brokers.records import Outcome, home_in_id

    lab = find_lab(name)
    request = ReservationRequest(src, dst, rate_bps, traffic_class, match, dry_run)
    home = home_in_id(request.checked(lab.topology).id)
    answer = Client.of(lab.status, home).reserve(request)
    if as_json:
        print_json(answer)
    if answer.outcome is Outcome.UNAVAILABLE:
        raise QoslabError(f"cannot admit it now: {answer.reason}")
    if not as_json:
        print_answer(answer)
    if not answer.admitted:
        sys.exit(options.EXIT_REJECTED)


@click.command()
@click.argument("reservation_id", metavar="ID")
@options.name_option
@options.json_option
def release(reservation_id: str, name: str, as_json: bool) -> None:
    """End a reservation."""
    from controller.api.client import Client
    from controller.brokers.records import Outcome, home_in_id

    answer = Client.of(find_lab(name).status, home_in_id(reservation_id)).release(reservation_id)
    if as_json:
        print_json(answer)
    if answer.outcome is not Outcome.RELEASED:
        raise QoslabError(answer.reason)
    if not as_json:
        click.echo(f"released {answer.id}")


@click.command("list")
@options.name_option
@options.json_option
def list_(name: str, as_json: bool) -> None:
    """Show all reservations."""
    from controller.api.client import Client

    answers, away = Client.of(find_lab(name).status).reservations()
    for area in away:
        say(f"note: the broker of area {area} is away, so its hosts' reservations are not shown")
    if as_json:
        for answer in answers:
            print_json(answer)
    elif not answers:
        click.echo("no reservations")
    else:
        rows = [
            [
                *(a.id, a.src, a.dst, a.match, format_rate(a.rate_bps), a.traffic_class),
                labelled_path(a) + (f"  ({a.reason})" if a.reason else ""),
            ]
            for a in answers
        ]
        print_table(["Id", "From", "To", "Match", "Rate", "Class", "Path and labels"], rows)


COMMANDS = (reserve, release, list_)
