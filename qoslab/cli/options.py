"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from topologies.errors import InputError

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_REJECTED = 1, 2, 3

T = TypeVar("T")


def parsed(parse: Callable[[str], T]) -> Callable[[click.Context, click.Parameter, Any], T | None]:
    """A callback that names the option when its value is wrong."""

    def callback(_: click.Context, option: click.Parameter, text: str | None) -> T | None:
        try:
            return None if text is None else parse(text)
        except InputError as error:
            raise InputError(f"{option.opts[0]}: {error}") from None

    return callback


name_option = click.option(
    "--name", default="default", metavar="N", help="Which lab, where there are several."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines only.")
datapath_option = click.option(
    "--datapath",
    type=click.Choice(["auto", "kernel", "user"]),
    default="auto",
    show_default=True,
    help="Open vSwitch's datapath. auto takes the kernel's if there is one.",
)
policy_option = click.option(
    "--policy", default="reserve", show_default=True, metavar="P", help="reserve or none."
)
routing_option = click.option(
    "--routing", default="widest-shortest", show_default=True, metavar="A", help="Path algorithm."
)
strict_option = click.option(
    "--strict-areas", is_flag=True, help="Never route a request inside one area through another."
)
cache_option = click.option("--cache/--no-cache", default=True, help="Reuse paths that still fit.")
