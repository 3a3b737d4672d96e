"""The command line of one member of a real etcd cluster."""

from tests.support.tools import need


def etcd_command(folder, name, peer_urls, client_url):
    """`peer_urls` is by each member's name."""
    cluster = ",".join(f"{member}={url}" for member, url in peer_urls.items())
    return [
        *(need("etcd"), "--name", name, "--data-dir", str(folder / name)),
        *("--listen-peer-urls", peer_urls[name], "--initial-advertise-peer-urls", peer_urls[name]),
        *("--listen-client-urls", client_url, "--advertise-client-urls", client_url),
        *("--initial-cluster", cluster),
    ]
