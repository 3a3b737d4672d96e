"""Notes on options that can have no effect. They are not errors, so old scripts keep working."""

from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from qoslab.cli.output import say

if TYPE_CHECKING:
    from controller.brokers.settings import Settings
    from topologies.model import Topology


def note_unused(why: str, *options: str) -> None:
    """Speaks of those `options` that were typed, even with their default value."""
    context = click.get_current_context()
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.opts[0] in options and source is ParameterSource.COMMANDLINE:
            turned_off = parameter.secondary_opts and not context.params[parameter.name or ""]
            typed = parameter.secondary_opts if turned_off else parameter.opts
            say(f"note: {typed[0]} changes nothing: {why}")


def note_unused_settings(settings: "Settings", network: "Topology") -> None:
    from controller.admission import find_policy
    from controller.admission.reserve import Reserve

    policy = find_policy(settings.policy)
    if not issubclass(policy, Reserve):
        why = f"policy {settings.policy} chooses its own paths"
        note_unused(why, "--routing", "--cache", "--update-threshold")
    if not policy.distributed:
        note_unused("it is only for --policy mcqos", "--hop-limit")
    if len(network.areas) == 1:
        note_unused("the network has only one area", "--strict-areas")
    elif policy.distributed:
        note_unused(f"policy {settings.policy} searches across all areas", "--strict-areas")
