"""Commands that ask the brokers of a running lab, or a `controller`."""

import os
import re
import sys
from collections.abc import Callable
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from qoslab._arguments import parse_duration
from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import (
    format_measured_rate,
    format_ms,
    labelled_path,
    print_answer,
    print_json,
    print_table,
    say,
)
from qoslab.cli.unused import note_unused, note_unused_by_policy, typed
from topologies.errors import InputError, QoslabError, parse_field
from topologies.units import (
    format_rate,
    parse_bytes,
    parse_ms,
    parse_priority,
    parse_rate,
    parse_seconds,
    parse_share,
)

if TYPE_CHECKING:
    from controller.api.client import ApiClient
    from controller.api.schema import Answer


def _rate_option(more_help: str = "") -> Callable[[options.F], options.F]:
    return click.option(
        "--rate",
        "rate_bps",
        required=True,
        metavar="R",
        callback=options.parsed(parse_rate),
        help=f"The bandwidth, such as 2M or 500k. It counts whole Ethernet frames. {more_help}",
    )


def _take_profile(context: click.Context, _: click.Parameter, text: str | None) -> str | None:
    """It is read first, and its rate becomes the default of --rate."""
    if text is None:
        return None
    from controller.admission.profiles import PROFILES, parse_profile

    name = parse_field("--profile", parse_profile, text)
    context.default_map = {"rate_bps": f"{PROFILES[name].rate_bps}bps"}
    return name


dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Show the decision, but reserve nothing."
)


def _client(name: str, api: str | None, area: int | None = None) -> "ApiClient":
    from controller.api.client import TOKEN_VARIABLE, ApiClient

    if api:
        note_unused(f"--api or $QOSLAB_API sends the request to {api}", "--name")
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
@_rate_option("Give this or --profile.")
@click.option(
    "--profile",
    metavar="P",
    is_eager=True,
    callback=_take_profile,
    help="Fill in the rate, burst and frame that are not given: g711, g729, opus or video.",
)
@click.option(
    "--burst",
    "burst_bytes",
    metavar="B",
    callback=options.parsed(parse_bytes),
    help="The policer's bucket, such as 3kB. With --max-delay, the delay is guaranteed.",
)
@click.option(
    "--max-frame",
    "max_frame_bytes",
    metavar="B",
    callback=options.parsed(parse_bytes),
    help="The flow's largest Ethernet frame, such as 214B. It needs a burst. Default: 1514B.",
)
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
    help="The most delay that the path may have, such as 20ms. With --burst or --profile it is "
    "proven, queueing included.",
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
    help="Also reserve the same from DST to SRC. Both directions are admitted, or neither.",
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

    if typed("--rate") and fields["burst_bytes"] and fields["max_frame_bytes"]:
        note_unused("--rate, --burst and --max-frame replace all its values", "--profile")
    fields |= (start or {}) | {"reverse_rate_bps": fields["rate_bps"] if two_way else None}
    request = ReservationRequest(**fields)
    headend = None if api else home_in_id(request.checked(find_lab(name).topology).id)
    client = _client(name, api, headend)
    answer = client.reserve_surely(request)
    note_unused_by_policy(client, answer)
    if answer.admitted and len(answer.path) == 1:
        note_unused("both hosts are on one switch, so no link can have a backup", "--protect")
    _conclude(answer, as_json)


@click.command()
@click.argument("reservation_id", metavar="ID")
@_rate_option()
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
                format_measured_rate(a.carried_bps),
                "-" if a.policed_packets is None else a.policed_packets,
                *(["-" if a.delay_bound_ms is None else format_ms(a.delay_bound_ms)] * len(bounds)),
                labelled_path(a) + (f"  ({a.reason})" if a.reason else ""),
            ]
            for a in answers
        ]
        header = ["Id", "From", "To", "Match", "Rate", "Class", "State", "Carried", "Policed"]
        print_table([*header, *bounds, "Path and labels"], rows)


COMMANDS = (reserve, resize, release, list_)
