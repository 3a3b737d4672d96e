"""Prometheus and Grafana for a lab. They listen outside it, on loopback, and end with it."""

import json
import shutil
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from topologies.errors import LabError
from topologies.lab.daemons import Daemon
from topologies.lab.spec import STATE_DIR
from topologies.system import tools

NO_GRAFANA = (
    "Grafana is not installed, so there are no dashboards: install it from grafana.com and start "
    "the lab again, or use grafana/compose.yaml"
)
_GRAFANA_HOME = "/usr/share/grafana"

Start = Callable[[str, Sequence[str]], Daemon]
"""Takes a server's name and its command."""


def targets_json(ports: Mapping[int, int]) -> str:
    """The brokers, by area, for Prometheus's file_sd."""
    groups = [
        {"targets": [f"127.0.0.1:{p}"], "labels": {"broker": str(a)}} for a, p in ports.items()
    ]
    return json.dumps(groups)


def start_prometheus(start: Start, files: Path, ports: Mapping[int, int], token: str | None) -> str:
    """Call these in the outside network. Each returns its server's address, once that answers."""
    if not shutil.which("prometheus"):
        raise LabError("prometheus not found: sudo apt-get install prometheus")
    folder = shutil.copytree(files / "prometheus", STATE_DIR / "prometheus")
    (folder / "targets.json").write_text(targets_json(ports))
    if token:  # the file ends inside its one job
        (folder / "token").touch(0o600)
        (folder / "token").write_text(token)
        with (folder / "prometheus.yml").open("a") as config:
            config.write("    authorization: {credentials_file: token}\n")
    address = f"127.0.0.1:{_free_port(9090)}"
    command = [
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--web.listen-address={address}",
        f"--storage.tsdb.path={folder}/data",
        "--storage.tsdb.retention.size=512MB",  # the lab's files are in memory
    ]
    return _await(start("prometheus", command), address, "/-/ready")


def start_grafana(start: Start, files: Path, prometheus: str) -> str | None:
    found = shutil.which("grafana") or shutil.which("grafana", path=f"{_GRAFANA_HOME}/bin")
    if not found:
        return None
    port = _free_port(3000)
    settings = {
        "GF_SERVER_HTTP_ADDR": "127.0.0.1",
        "GF_SERVER_HTTP_PORT": port,
        "GF_AUTH_ANONYMOUS_ENABLED": "true",
        "GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION": "true",  # it runs as root
        "GF_PATHS_DATA": STATE_DIR / "grafana",
        "GF_PATHS_LOGS": STATE_DIR / "grafana",
        "GF_PATHS_PLUGINS": STATE_DIR / "grafana/plugins",
        "GF_PATHS_PROVISIONING": files / "provisioning",
        "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH": files / "dashboards/qoslab-overview.json",
        "QOSLAB_PROMETHEUS": prometheus,
        "QOSLAB_DASHBOARDS": files / "dashboards",
    }
    assignments = (f"{name}={value}" for name, value in settings.items())
    command = ["env", *assignments, found, "server", f"--homepath={_GRAFANA_HOME}"]
    return _await(start("grafana", command), f"127.0.0.1:{port}", "/api/health")


def _free_port(usual: int) -> int:
    with suppress(OSError), socket.create_server(("127.0.0.1", usual)):
        return usual
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return int(sock.getsockname()[1])


def _await(server: Daemon, address: str, path: str) -> str:
    def obstacle() -> str | None:
        server.check_alive()
        try:
            build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=2).close()
        except OSError:
            return f"{server.name} does not answer"
        return None

    tools.wait_until(obstacle, 90)
    return f"http://{address}"
