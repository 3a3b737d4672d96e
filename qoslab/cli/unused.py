"""Notes on options that can have no effect. They are not errors, so old scripts keep working."""

from contextlib import suppress
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from qoslab.cli.output import say
from topologies.errors import QoslabError

if TYPE_CHECKING:
    from controller.api.client import ApiClient
    from controller.api.schema import Answer
    from controller.brokers.settings import Settings
    from topologies.model import Topology


def typed(*options: str) -> list[str]:
    """Those of `options` that are on the command line, even with their default value."""
    context, found = click.get_current_context(), []
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.opts[0] in options and source is ParameterSource.COMMANDLINE:
            turned_off = parameter.secondary_opts and not context.params[parameter.name or ""]
            found.append((parameter.secondary_opts if turned_off else parameter.opts)[0])
    return found


def note_unused(why: str, *options: str, effect: str = "changes nothing") -> None:
    for option in typed(*options):
        say(f"note: {option} {effect}: {why}")


def note_unused_by_policy(client: "ApiClient", answer: "Answer") -> None:
    """Only the brokers know their policy, so they are asked if it could matter."""
    if not answer.admitted or not typed("--max-delay", "--max-loss", "--priority"):
        return
    from controller.admission import find_policy
    from controller.admission.admit_all import AdmitAll

    with suppress(QoslabError):  # the reservation is made, and a note must not fail the command
        policy = find_policy(name := client.health().policy)
        if policy is AdmitAll:
            why = f"policy {name} admits any flow, and only lists one out of bounds as degraded"
            note_unused(why, "--max-delay", "--max-loss", effect="does not limit admission")
        if not policy.books_class(answer.traffic_class):
            why = f"policy {name} books no bandwidth for {answer.traffic_class}, so none pre-empts"
            note_unused(why, "--priority")


def note_unused_settings(settings: "Settings", network: "Topology") -> None:
    from controller.admission import find_policy
    from controller.admission.reserve import Mcqos, Reserve

    policy = find_policy(settings.policy)
    if len(network.switches) == 1:
        paths = "--routing", "--cache", "--update-threshold", "--hop-limit", "--revert"
        more = "--class-routing", "--class-option"
        note_unused("with one switch, there is no path to choose", *paths, *more)
    elif not issubclass(policy, Reserve):
        why = f"policy {settings.policy} chooses its own paths"
        note_unused(why, "--routing", "--cache", "--update-threshold")
    if len(network.switches) != 1 and policy is not Mcqos:
        note_unused("it is only for --policy mcqos", "--hop-limit")
    if network.switches and not network.limited_links:
        note_unused("no link has a capacity, so there are no queues", "--queues")
    if len(network.areas) == 1:
        note_unused("the network has only one area", "--strict-areas")
    elif policy is Mcqos:
        note_unused(f"policy {settings.policy} searches across all areas", "--strict-areas")
