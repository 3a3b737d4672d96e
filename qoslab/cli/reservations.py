"""Commands that ask the brokers of a running lab, or a `controller`."""

import os
import re
import sys
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from qoslab._arguments import parse_duration
from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import labelled_path, print_answer, print_json, print_table, say
from topologies.errors import InputError, QoslabError
from topologies.units import (
    format_rate,
    parse_ms,
    parse_priority,
    parse_rate,
    parse_seconds,
    parse_share,
)

if TYPE_CHECKING:
    from controller.api.client import ApiClient
    from controller.api.schema import Answer


rate_option = click.option(
    "--rate",
    "rate_bps",
    required=True,
    metavar="R",
    callback=options.parsed(parse_rate),
    help="The bandwidth, such as 2M or 500k. It counts whole Ethernet frames.",
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Show the decision, but reserve nothing."
)


def _client(name: str, api: str | None, area: int | None = None) -> "ApiClient":
    from controller.api.client import TOKEN_VARIABLE, ApiClient

    if api:
        return ApiClient(api, token=os.environ.get(TOKEN_VARIABLE))
    return ApiClient.of(find_lab(name).status, area)


def _parse_start(text: str) -> dict[str, float]:
    if not re.match(r"[0-9]{4}-", text):
        return {"start_in_s": parse_seconds(text)}
    try:
        return {"start_at_s": datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()}
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a date: write it like 2030-01-31T14:00, or 90s"
        ) from None


@click.command()
@click.argument("src")
@click.argument("dst")
@rate_option
@click.option(
    "--class",
    "traffic_class",
    default="ef",
    show_default=True,
    help="The DiffServ class: ef, af4 to af1, or be.",
)
@click.option(
    "--match", help="The protocol and destination port, such as udp:5001. Default: all IP traffic."
)
@click.option(
    "--max-delay",
    "max_delay_ms",
    metavar="D",
    callback=options.parsed(parse_ms),
    help="The most delay that the path may have, such as 20ms.",
)
@click.option(
    "--max-loss",
    metavar="L",
    callback=options.parsed(parse_share),
    help="The most loss that the path may have, such as 0.1%.",
)
@click.option(
    "--start",
    metavar="T",
    callback=options.parsed(_parse_start),
    help="Make an advance reservation, which starts after a time (90s) or at a date "
    "(2030-01-31T14:00).",
)
@click.option(
    "--duration",
    "duration_s",
    metavar="T",
    callback=options.parsed(parse_duration),
    help="How long the reservation lasts, such as 30s. Default: until it is released.",
)
@click.option(
    "--priority",
    default="7",
    metavar="0..7",
    callback=options.parsed(parse_priority),
    help="0 is the highest priority. A reservation may pre-empt those of lower priority. Default: "
    "7.",
)
@click.option(
    "--protect",
    is_flag=True,
    help="Also reserve a backup LSP for each link of the path (fast reroute).",
)
@click.option(
    "--two-way",
    is_flag=True,
    help="Also reserve the same rate from DST to SRC. Both directions are admitted, or neither.",
)
@dry_run_option
@options.name_option
@options.api_option
@options.json_option
def reserve(
    start: dict[str, float] | None,
    two_way: bool,
    name: str,
    api: str | None,
    as_json: bool,
    **fields: Any,
) -> None:
    """Reserve bandwidth from SRC to DST.

    Each is a host's name or address, or a switch's name for its first host.
    """
    from controller.api.schema import ReservationRequest
    from controller.brokers.records import home_in_id

    fields |= (start or {}) | {"reverse_rate_bps": fields["rate_bps"] if two_way else None}
    request = ReservationRequest(**fields)
    headend = None if api else home_in_id(request.checked(find_lab(name).topology).id)
    _conclude(_client(name, api, headend).reserve(request), as_json)


@click.command()
@click.argument("reservation_id", metavar="ID")
@rate_option
@dry_run_option
@options.name_option
@options.api_option
@options.json_option
def resize(
    reservation_id: str, rate_bps: int, dry_run: bool, name: str, api: str | None, as_json: bool
) -> None:
    """Change a reservation's rate. If the new rate is refused, the old rate stays."""
    from controller.api.schema import Change
    from controller.brokers.records import home_in_id

    client = _client(name, api, home_in_id(reservation_id))
    _conclude(client.resize(reservation_id, Change(rate_bps, dry_run)), as_json)


def _conclude(answer: "Answer", as_json: bool) -> None:
    from controller.brokers.records import Outcome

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
@options.api_option
@options.json_option
def release(reservation_id: str, name: str, api: str | None, as_json: bool) -> None:
    """End a reservation, and free its bandwidth."""
    from controller.brokers.records import Outcome, home_in_id

    answer = _client(name, api, home_in_id(reservation_id)).release(reservation_id)
    if as_json:
        print_json(answer)
    if answer.outcome is not Outcome.RELEASED:
        raise QoslabError(answer.reason)
    if not as_json:
        click.echo(f"released {answer.id}")


@click.command("list")
@options.name_option
@options.api_option
@options.json_option
def list_(name: str, api: str | None, as_json: bool) -> None:
    """Show all reservations."""

    answers, unreachable = _client(name, api).reservations()
    for area in unreachable:
        say(
            f"note: the broker of area {area} is unreachable, so its hosts' reservations are not "
            "shown"
        )
    if as_json:
        for answer in answers:
            print_json(answer)
    elif not answers:
        click.echo("no reservations")
    else:
        rows = [
            [
                *(a.id, a.src, a.dst, a.match, format_rate(a.rate_bps), a.traffic_class),
                a.state.value if a.state else "",
                labelled_path(a) + (f"  ({a.reason})" if a.reason else ""),
            ]
            for a in answers
        ]
        print_table(
            ["Id", "From", "To", "Match", "Rate", "Class", "State", "Path and labels"], rows
        )


COMMANDS = (reserve, resize, release, list_)
