"""Options that several commands share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from topologies.errors import parse_field
from topologies.units import parse_share

if TYPE_CHECKING:
    from controller.api.access import Access

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_REJECTED = 1, 2, 3

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def parsed(parse: Callable[[str], T]) -> Callable[[click.Context, click.Parameter, Any], T | None]:
    """A callback that names the option when its value is wrong."""

    def callback(_: click.Context, option: click.Parameter, text: str | None) -> T | None:
        return None if text is None else parse_field(option.opts[0], parse, text)

    return callback


name_option = click.option(
    "--name", default="default", metavar="N", help="The name of the lab, if you run several."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines only.")
datapath_option = click.option(
    "--datapath",
    type=click.Choice(["auto", "kernel", "user"]),
    default="auto",
    show_default=True,
    help="The Open vSwitch datapath. auto uses the kernel datapath if it is available.",
)
queues_option = click.option(
    "--queues",
    help="The queue scheduler: priority or wrr. Default: what the topology says, or else priority.",
)
access_option = click.option(
    "--access", "access_file", metavar="FILE", help="A file with the API's token and its tenants."
)
app_option = click.option(
    "--app",
    "apps",
    metavar="FILE|MODULE",
    multiple=True,
    callback=lambda _, __, names: tuple(
        str(Path(n).resolve()) if n.endswith(".py") else n for n in names
    ),
    help="An os-ken app of your own, to run beside each broker.",
)
api_option = click.option(
    "--api",
    envvar="QOSLAB_API",
    metavar="URL",
    help="The API address of a `controller` to use instead of a lab. Default: $QOSLAB_API.",
)
_SETTINGS = (
    click.option(
        "--policy",
        default="reserve",
        show_default=True,
        metavar="P",
        help="The admission policy: reserve, path-queue (also :printed and :booked), mcqos or "
        "none.",
    ),
    click.option(
        "--routing",
        default="widest-shortest",
        show_default=True,
        metavar="A",
        help="The routing algorithm: shortest-widest, dynamic-alternative:M, shortest-distance, "
        "te-qospf, mix:K,L, mix-exact:K,L, min-hop, inverse-capacity, priced, "
        "or your own module:function.",
    ),
    click.option(
        "--cache/--no-cache",
        default=None,
        help="Reuse a cached path while it has enough bandwidth. By default, only widest-shortest "
        "does so.",
    ),
    click.option(
        "--update-threshold",
        metavar="N%",
        callback=parsed(parse_share),
        help="Route classes other than EF from precomputed tables, which are rebuilt when a link "
        "changes by this much.",
    ),
    click.option(
        "--hop-limit",
        type=click.IntRange(0, 64),
        default=3,
        show_default=True,
        help="How many hops the discovery of policy mcqos goes.",
    ),
    click.option(
        "--strict-areas",
        is_flag=True,
        help="If both ends of a request are in one area, keep its path in that area.",
    ),
    click.option(
        "--revert/--no-revert",
        default=True,
        help="After a failure has been repaired, move reservations back to their better paths. "
        "Default: on.",
    ),
)
_READING = {
    "custom": click.option(
        "--custom",
        metavar="FILE",
        help="A Mininet script, or a file for `mn --custom`. Its Python code is run.",
    ),
    "topo": click.option(
        "--topo",
        metavar="NAME",
        help="A topology from --custom, or one of Mininet's own, to use instead of TOPOLOGY.",
    ),
    "script_args": click.option(
        "--script-args",
        metavar="TEXT",
        help='The command line of the --custom script, like "--hosts 4".',
    ),
    "capacity": click.option(
        "--capacity",
        metavar="R",
        help="The capacity of each link between switches that has none, or with one switch, of "
        "each host's link. Default: estimated from the other links, or else 10M.",
    ),
    "scale": click.option(
        "--scale",
        metavar="F|R",
        help="Scale all capacities: by a factor (0.01), or so that the fastest link has this rate "
        "(10M).",
    ),
    "areas": click.option(
        "--areas",
        type=int,
        metavar="N",
        help="Split the network into N areas, the backbone included.",
    ),
    "delay_unit": click.option(
        "--delay-unit",
        metavar="us|ms",
        help="The unit of the delays in a REPETITA file. Default: judged by their size.",
    ),
}


def topology_options(command: Callable[..., None]) -> Callable[..., None]:
    """Options that reach the command as `reading`, the keywords of `load_topology`."""

    @wraps(command)
    def gathered(**given: Any) -> None:
        reading = {name: given.pop(name) for name in _READING}
        command(reading=reading, **given)

    for option in reversed(_READING.values()):
        gathered = option(gathered)
    return gathered


def access_from(file: str | None) -> "Access":
    from controller.api.access import Access, read_access

    return read_access(Path(file)) if file else Access()


def settings_options(command: F) -> F:
    """Options that are passed on, by their names, to the brokers' `Settings`."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command
