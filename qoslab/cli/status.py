"""The `status` command, for a lab or for a `controller`."""

import os
from typing import TYPE_CHECKING

import click

from qoslab.cli import options
from qoslab.cli.output import print_json, print_table
from qoslab.cli.unused import note_unused, typed
from topologies.errors import InputError, QoslabError

if TYPE_CHECKING:
    from topologies.lab.spec import LabStatus

_ANSWER_S = 10


@click.command()
@options.name_option
@options.api_option
@options.json_option
@click.option("--targets", is_flag=True, help="Print the brokers as a file_sd list for Prometheus.")
def status(name: str, api: str | None, as_json: bool, targets: bool) -> None:
    """Show the running lab, or a `controller`. The exit code is 1 if it is broken.

    $QOSLAB_API counts only if the lab is not running.
    """
    from topologies.lab.control import running_labs
    from topologies.lab.handle import LabHandle
    from topologies.lab.monitoring import targets_json

    if targets and typed("--api"):
        raise InputError("--targets lists the brokers of a lab: leave out --api")
    if targets:
        brokers = LabHandle(name).status.brokers
        click.echo(targets_json({b.area: int(b.api.rpartition(":")[2]) for b in brokers}))
        return
    if api and (typed("--api") or not (typed("--name") or name in running_labs())):
        note_unused(f"--api sends the request to {api}", "--name")
        subject, problems = "the network", _print_controller(api, as_json)
    else:
        lab = LabHandle(name, ask_daemons=True).status
        print_lab(lab, as_json)
        subject, problems = f"lab {name}", lab.problems
    if problems:
        raise QoslabError("\n  ".join([f"{subject} is broken:", *problems]))


def print_lab(lab: "LabStatus", as_json: bool) -> None:
    if as_json:
        print_json(lab)
        return
    click.echo(f"lab {lab.name}: {lab.topology} on the {lab.datapath} datapath\n")
    bridges = {switch.name: switch.bridge for switch in lab.switches}
    header = ["Host", "Address", "Switch", "Broker"]
    rows = [[host.name, host.ip, host.switch, f"area {host.area}"] for host in lab.hosts]
    if any((h.node, bridges[h.switch]) != (h.name, h.switch) for h in lab.hosts):
        header.append("In Mininet")
        for row, host in zip(rows, lab.hosts, strict=True):
            row.append(f"{host.node} on {bridges[host.switch]}")
    print_table(header, rows)
    click.echo()
    print_table(
        ["Broker", "Process", "API and /metrics"],
        [
            [f"area {b.area}" + ("" if b.area else " (parent)"), b.pid or "stopped", b.api]
            for b in lab.brokers
        ],
    )
    if restarted := [[d.name, d.restarts, d.last_end] for d in lab.daemons if d.restarts]:
        click.echo()
        print_table(["Daemon", "Restarts", "Last ended with"], restarted)
    pages = {"Live page": lab.api, "Prometheus": lab.prometheus, "Grafana": lab.grafana}
    click.echo("".join(f"\n{title}: {url}" for title, url in pages.items() if url))


def _print_controller(api: str, as_json: bool) -> list[str]:
    """Returns its problems. A link that is down is none, because the brokers route around it."""
    from msgspec.structs import asdict

    from controller.api.client import TOKEN_VARIABLE, ApiClient

    client = ApiClient(api, _ANSWER_S, os.environ.get(TOKEN_VARIABLE))
    health, network = client.health(), client.topology()
    problems = [f"the broker of area {area} is not answering" for area in health.brokers_away]
    problems += [f"switch {switch} is not connected" for switch in health.switches_away]
    hosts = [
        {"name": h.name, "ip": h.ip, "switch": h.switch, "area": network.home_of[h.switch]}
        for h in network.hosts
    ]
    if as_json:
        facts = {"api": api, "topology": network.name, "hosts": hosts, "problems": problems}
        print_json(facts | asdict(health))
        return problems
    click.echo(f"broker of area {health.area}: {network.name} with policy {health.policy}")
    click.echo(f"switches: {len(network.switches)}, links: {len(network.links)}\n")
    rows = [[host["name"], host["ip"], host["switch"], f"area {host['area']}"] for host in hosts]
    print_table(["Host", "Address", "Switch", "Broker"], rows)
    click.echo()
    for state, links in (("down", health.links_down), ("not confirmed", health.links_unconfirmed)):
        for a, b in links:
            click.echo(f"link {a} - {b} is {state}")
    click.echo(f"Live page: {api}")
    return problems
