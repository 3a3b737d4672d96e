"""Commands that ask the brokers of a running lab, or a `controller`."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from controller.request.fields import CALL_FIELDS, FIELDS, Field, read_arguments
from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import (
    format_ms,
    labelled_path,
    measured_rate,
    print_answer,
    print_json,
    print_table,
    say,
)
from qoslab.cli.unused import note_unused, note_unused_by_policy, typed
from topologies.errors import QoslabError
from topologies.units import format_rate

if TYPE_CHECKING:
    from controller.api.client import ApiClient
    from controller.api.schema import Answer


def _option(field: Field, **more: Any) -> Callable[[options.F], options.F]:
    if field.schema["type"] == "boolean":
        more["is_flag"] = True
    elif field.default is not None:
        more |= {"default": str(field.default), "show_default": True}
    return click.option(field.option, field.keyword, metavar=field.example, help=field.help, **more)


def _request_options(command: options.F) -> options.F:
    for field in reversed((CALL_FIELDS | FIELDS).values()):
        command = _option(field)(command)
    return command


def _client(name: str, api: str | None, area: int | None = None) -> "ApiClient":
    from controller.api.client import TOKEN_VARIABLE, ApiClient

    if api:
        note_unused(f"--api or $QOSLAB_API sends the request to {api}", "--name")
        return ApiClient(api, token=os.environ.get(TOKEN_VARIABLE))
    return ApiClient.of(find_lab(name).status, area)


@click.command()
@click.argument("src")
@click.argument("dst")
@_request_options
@click.option(
    "--two-way",
    is_flag=True,
    help="Also reserve the same from DST to SRC. Both directions are admitted, or neither.",
)
@options.name_option
@options.api_option
@options.json_option
def reserve(name: str, api: str | None, as_json: bool, **given: Any) -> None:
    """Reserve bandwidth from SRC to DST.

    Each is a host's name or address, or a switch's name for its first host. Give --rate or
    --profile.
    """
    from controller.api.schema import ReservationRequest
    from controller.brokers.records import home_in_id

    if not typed("--rate", "--profile"):
        raise click.UsageError("Missing option '--rate' or '--profile'.")
    request = ReservationRequest(**read_arguments(given, options=True))
    if len(typed("--rate", "--burst", "--max-frame")) == 3:
        note_unused("--rate, --burst and --max-frame replace all its values", "--profile")
    headend = None if api else home_in_id(request.checked(find_lab(name).topology).id)
    client = _client(name, api, headend)
    answer = client.reserve_surely(request)
    note_unused_by_policy(client, answer)
    if answer.admitted and len(answer.path) == 1:
        note_unused("both hosts are on one switch, so no link can have a backup", "--protect")
    _conclude(answer, as_json)


@click.command()
@click.argument("reservation_id", metavar="ID")
@_option(FIELDS["rate"], required=True, callback=options.parsed(FIELDS["rate"].read))
@_option(FIELDS["dry_run"])
@options.name_option
@options.api_option
@options.json_option
def resize(
    reservation_id: str, rate: int, dry_run: bool, name: str, api: str | None, as_json: bool
) -> None:
    """Change a reservation's rate. If the new rate is refused, the old rate stays."""
    from controller.api.schema import Change
    from controller.brokers.records import home_in_id

    client = _client(name, api, home_in_id(reservation_id))
    _conclude(client.resize(reservation_id, Change(rate, dry_run)), as_json)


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
    """Show all reservations.

    Carried is the rate that a reservation's policer passes now. Policed is the number of packets
    that it has dropped because the sender was too fast.
    """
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
        bounds = ["Delay bound"] * any(a.delay_bound_ms is not None for a in answers)
        rows = [
            [
                *(a.id, a.src, a.dst, a.match, format_rate(a.rate_bps), a.traffic_class),
                a.state.value if a.state else "",
                measured_rate(a.carried_bps),
                "-" if a.policed_packets is None else a.policed_packets,
                *(["-" if a.delay_bound_ms is None else format_ms(a.delay_bound_ms)] * len(bounds)),
                labelled_path(a) + (f"  ({a.reason})" if a.reason else ""),
            ]
            for a in answers
        ]
        header = ["Id", "From", "To", "Match", "Rate", "Class", "State", "Carried", "Policed"]
        print_table([*header, *bounds, "Path and labels"], rows)


COMMANDS = (reserve, resize, release, list_)
