"""A lab for a benchmark, and what its brokers say of themselves."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.api.client import ApiClient
from controller.brokers.settings import Settings
from controller.runtime.deployment import lab_spec
from topologies.lab.handle import LabHandle, start_lab
from topologies.lab.spec import STATE_DIR
from topologies.model import Topology
from topologies.system import tools


@contextmanager
def running(
    topology: Topology, monitor: bool = False, store: Path = STATE_DIR, apps: tuple[str, ...] = ()
) -> Iterator[LabHandle]:
    spec = lab_spec(
        f"bench-{os.getpid()}", topology, Settings(), monitor=monitor, store=store, apps=apps
    )
    with start_lab(spec) as lab:
        yield lab


def clients(lab: LabHandle) -> dict[int, ApiClient]:
    return {broker.area: ApiClient(broker.api, timeout_s=120) for broker in lab.status.brokers}


def total(lab: LabHandle, metric: str) -> float:
    return sum(client.metric(metric) for client in clients(lab).values())


def shell(lab: LabHandle, script: str) -> str:
    """Beside the switches. Hides stderr, where ovs-ofctl calls each set_mpls_ttl deprecated."""
    return tools.run(*lab.command(None, ["sh", "-ec", script]))


@contextmanager
def bare_app(lab: LabHandle) -> Iterator[Callable[[Iterable[str], int], float]]:
    """Times that many flow-mods and a barrier to each of some switches, as a second controller."""
    port, switches = 6699, lab.status.switches
    root = Path(__file__).parents[1]
    words = [sys.executable, "-m", "benchmarks.bare_app", str(port), str(len(switches))]
    command = lab.command(None, ["env", f"--chdir={root}", *words])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as app:

        def install(names: Iterable[str], flows: int) -> float:
            assert app.stdin and app.stdout
            print([[lab.topology.dpids[name] for name in names], flows], file=app.stdin, flush=True)
            return float(app.stdout.readline())

        assert app.stdout and app.stdout.readline()
        row = f"--id=@c create Controller 'target=\"tcp:127.0.0.1:{port}\"' max_backoff=1000"
        shell(
            lab,
            ";".join(
                f"ovs-vsctl -- {row} -- add Bridge {s.bridge} controller @c" for s in switches
            ),
        )
        install(lab.topology.switches, 1)
        yield install
