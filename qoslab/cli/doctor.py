"""The `doctor` command."""

import sys

import click

from qoslab.cli import options
from qoslab.cli.output import print_json, print_table


@click.command()
@options.json_option
def doctor(as_json: bool) -> None:
    """Check whether this machine can run a lab. This changes nothing.

    The exit code is 1 if something that a lab needs is missing.
    """
    from topologies.lab.doctor import examine, findings

    found = findings(examine())
    statuses = {finding.status for finding in found}
    if as_json:
        for finding in found:
            print_json(finding)
    else:
        print_table(["Check", "Status", "Found"], [[f.check, f.status, f.found] for f in found])
        for finding in found:
            if finding.effect:
                click.echo(f"\n{finding.check}: {finding.effect}\n  remedy: {finding.remedy}")
        if "missing" in statuses:
            click.echo("\nA lab cannot run here yet. `simulate` and `topology show` need none.")
        elif "unknown" in statuses:
            click.echo("\nNothing is known to be missing, but not everything could be checked.")
        else:
            click.echo("\nA lab can run here.")
    if "missing" in statuses:
        sys.exit(options.EXIT_FAILED)
