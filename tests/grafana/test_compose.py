"""The compose file's command for Prometheus, run outside a container against the real API."""

import json
import os
import shutil
import socket
import subprocess
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from controller.api.access import Access
from tests.support.backend import Backend
from tests.support.lab import eventually
from tests.support.manual import ROOT
from tests.support.served import served
from tests.support.tools import need
from topologies.lab.monitoring import targets_json

TOKEN = "an-'awkward\"-$token-%s-\\n"


@pytest.mark.parametrize(
    ("needed", "given", "health"), [(TOKEN, TOKEN, "up"), (None, "", "up"), (TOKEN, "", "down")]
)
def test_prometheus_scrapes_with_the_token_if_there_is_one(tmp_path, needed, given, health):
    need("prometheus")
    service = yaml.safe_load((ROOT / "grafana/compose.yaml").read_text())["services"]["prometheus"]
    assert service["environment"] == {"QOSLAB_TOKEN": "${QOSLAB_TOKEN:-}"}
    volume = shutil.copytree(ROOT / "grafana/prometheus", tmp_path / "volume")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    (script,) = service["command"]
    assert "$" not in script.replace("$$", ""), "compose would fill it in"
    for old, new in {"$$": "$", "/etc/qoslab": str(volume), "127.0.0.1:19090": address}.items():
        script = script.replace(old, new)
    script = f"{script.strip()} --storage.tsdb.path=data"  # the default, but not in Debian's build

    def scraped():
        url = f"http://{address}/api/v1/targets"
        with suppress(OSError), build_opener(ProxyHandler({})).open(url, timeout=10) as reply:
            return [
                t for t in json.load(reply)["data"]["activeTargets"] if t["health"] != "unknown"
            ]

    with served(Backend(), Access(token=needed)) as port:
        (volume / "targets.json").write_text(targets_json({0: port}))
        command, env = [*service["entrypoint"], script], os.environ | {"QOSLAB_TOKEN": given}
        with subprocess.Popen(command, cwd=tmp_path, env=env) as prometheus:
            try:
                eventually(scraped, "a scrape", 90)
                (target,) = scraped()
            finally:
                prometheus.kill()
    assert (target["health"], "401" in target["lastError"]) == (health, health == "down")
    subprocess.run([need("promtool"), "check", "config", tmp_path / "prometheus.yml"], check=True)
