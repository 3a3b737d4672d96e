"""Members of a real etcd cluster, with the manual's compaction."""

import re
from pathlib import Path

from tests.support.tools import need

_MANUAL = Path(__file__).parents[2] / "docs/deployment.md"
RETENTION = re.search(r"--auto-compaction-retention (\w+)", _MANUAL.read_text())[1]


def etcd_command(folder, name, peer_urls, client_url):
    """`peer_urls` is by each member's name."""
    cluster = ",".join(f"{member}={url}" for member, url in peer_urls.items())
    return [
        *(need("etcd"), "--name", name, "--data-dir", str(folder / name)),
        *("--listen-peer-urls", peer_urls[name], "--initial-advertise-peer-urls", peer_urls[name]),
        *("--listen-client-urls", client_url, "--advertise-client-urls", client_url),
        *("--initial-cluster", cluster, "--auto-compaction-retention", RETENTION),
    ]
