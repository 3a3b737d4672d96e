"""Has a release write the stores and the interface that later code is tested against.

Make a folder here that is named after the commit, and copy the YAML and CSV files into it from
the last one. Add the release's new keys to them, and its new kinds of reservation to `reserve`.
Then:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:. python tests/released/record.py tests/released/COMMIT

Never record a folder again with later code.
"""

import json
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.released.interface import PARTS
from tests.released.network import ACME, LAB, SOURCE, STORES, Network, running_etcd

_FAR_S = 9e9  # in the year 2255

# What only a real Open vSwitch can tell: a host's name and routes, and a port's shaping.
# The release reads this, learns all the rest, and writes the file anew.
_KNOWN = {
    "version": 2,
    "switches": {
        "26": {
            "name": "A",
            "local": True,
            "jacks": {"7": {"shaping": {"rate_bps": 8_000_000, "delay_ms": 1.0, "loss": 0.001}}},
        },
        "5": {
            "name": "F",
            "jacks": {
                "1": {
                    "station": {"ip": "10.0.0.2", "mac": "02:00:0a:00:00:02", "name": "bob"},
                    "shaping": {"rate_bps": 4_000_000},
                    "sends_bps": 3_000_000,
                    "addressing": {
                        "prefix": 8,
                        "routes": [{"to": "192.0.2.0/24", "via": "10.0.0.6"}],
                        "more_ips": ["10.0.0.22/8"],
                    },
                }
            },
        },
    },
}


def reserve(network):
    """The host at F has a capacity. The bounds are wide, as a busy machine delays the probes."""
    voice = {"profile": "g711", "max_delay_ms": 60_000}
    bursty = {"burst_bytes": 3000, "max_frame_bytes": 500}
    wanted = {
        "plain": ("A", "C", 1_000_000, {"match": "ip"}),
        "across areas": ("A", "D", 64_000, {"class": "af4", "match": "tcp:80"}),
        "to a capacity": ("A", "F", 500_000, {}),
        "from a capacity": ("F", "G", 300_000, {"class": "af1", "match": "icmp"}),
        "protected": ("A", "C", 200_000, {"protect": True}),
        "protected across areas": ("A", "F", 150_000, {"protect": True}),
        "two-way": ("C", "F", 100_000, {"reverse_rate_bps": 80_000}),
        "advance": ("A", "F", 700_000, {"start_at_s": _FAR_S, "duration_s": 3600}),
        "advance, protected": ("D", "A", 50_000, {"start_at_s": _FAR_S, "protect": True}),
        "with an end": ("D", "F", 90_000, {"duration_s": 5e9}),
        "bounded": ("A", "F", 85_600, {"class": "ef", "max_delay_ms": 60_000, "max_loss": 0.5}),
        "resized": ("C", "D", 400_000, {}),
        "prioritised": ("G", "A", 250_000, {"priority": 1}),
        "a tenant's": ("A", "F", 300_000, {"token": ACME, "priority": 3}),
        "a tenant's, two-way": ("C", "D", 60_000, {"token": ACME, "reverse_rate_bps": 40_000}),
        "with no quota": ("D", "C", 2_000_000, {"token": LAB}),
        "with a burst": ("D", "A", 120_000, bursty),
        "guaranteed": ("A", "F", 110_000, bursty | {"max_delay_ms": 60_000}),
        "guaranteed, protected": ("A", "D", None, voice | {"protect": True}),
        "guaranteed, two-way": ("C", "F", None, voice | {"reverse_rate_bps": 85_600}),
        "guaranteed, advance": ("G", "C", None, voice | {"start_at_s": _FAR_S, "duration_s": 60}),
    }
    for port, (name, (src, dst, rate_bps, fields)) in enumerate(wanted.items(), 5001):
        answer = network.reserve(src, dst, rate_bps, key=name, **{"match": f"udp:{port}"} | fields)
        if name == "resized":
            answer = network.ask("PATCH", f"/v1/reservations/{answer['id']}", {"rate_bps": 900_000})
        assert answer["admitted"], (name, answer)


def record_store(release, folder, store):
    with running_etcd(folder) as etcd:
        if store == "learnt":
            (folder / store).mkdir()
            (folder / store / "cabling.json").write_text(json.dumps(_KNOWN))
        with Network(folder, store, etcd.port) as network:
            reserve(network)
            held, entries = network.state(), network.switches.entries()
        if store == "etcd":
            (release / "etcd.json").write_text(json.dumps(etcd.dump(), indent=1) + "\n")
        else:
            shutil.copytree(
                folder / store, release / store, ignore=shutil.ignore_patterns("*.lock")
            )
        with Network(folder, store, etcd.port) as network:
            network.release_all()
            held["entries"] = sorted(entries - network.switches.entries())
    (release / f"{store}-holds.json").write_text(_an_item_a_line(held))


def _an_item_a_line(document):
    def part(items):
        if isinstance(items, list):
            return json.dumps(items, indent=1)
        lines = (f" {json.dumps(key)}: {json.dumps(item)}" for key, item in items.items())
        return "{\n" + ",\n".join(lines) + "\n}"

    return "{" + ",\n".join(f'"{name}": {part(items)}' for name, items in document.items()) + "}\n"


@contextmanager
def _scratch(release):
    with TemporaryDirectory() as folder:
        for file in [*release.glob("*.yaml"), *release.glob("*.csv")]:
            shutil.copy(file, folder)
        yield Path(folder)


def record(release):
    print(f"recording {SOURCE}")
    for store in STORES:
        with _scratch(release) as folder:
            record_store(release, folder, store)
    (release / "interface").mkdir()
    for name, part in PARTS.items():
        with _scratch(release) as folder:
            lines = sorted(set(part(folder)))
        (release / "interface" / f"{name}.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
