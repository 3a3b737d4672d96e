"""A lab for a benchmark, and what its brokers say of themselves."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from controller.api.client import Client
from controller.brokers.settings import Settings
from controller.deployment import lab_spec
from topologies.lab.handle import Lab, start_lab
from topologies.model import Topology


@contextmanager
def running(topology: Topology, monitor: bool = False) -> Iterator[Lab]:
    spec = lab_spec(f"bench-{os.getpid()}", topology, Settings(), monitor=monitor)
    with start_lab(spec) as lab:
        yield lab


def clients(lab: Lab) -> dict[int, Client]:
    return {broker.area: Client(broker.api, timeout_s=120) for broker in lab.status.brokers}


def total(lab: Lab, metric: str) -> float:
    return sum(client.metric(metric) for client in clients(lab).values())


def shell(lab: Lab, script: str) -> str:
    """Beside the switches."""
    return subprocess.check_output(lab.command(None, ["sh", "-ec", script]), text=True)
