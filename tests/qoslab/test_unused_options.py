"""No option is ignored in silence, and one that is used gets no such note."""

import re

import pytest
from click.testing import CliRunner

from qoslab.cli import qoslab
from tests.support.backend import Backend
from tests.support.cli import json_lines
from tests.support.cli import qoslab as run
from tests.support.samples import SAMPLES, noted, written
from tests.support.served import served
from topologies.errors import QoslabError
from topologies.reader import load_topology

CALLS = "time,src,dst,rate,duration\n0,h1,h2,50G,1\n0,h1,h2,800k,1\n0,h1,h2,800k,1\n"
FILES = {
    "calls.csv": CALLS,
    "net.csv": "src,dst,capacity\nA,B,1M\n",
    "listed.yaml": "duration: 2s\ntrace: calls.csv",
    "drawn.yaml": "duration: 2s\ntraffic: [{arrivals: 2/s, holding: 1s, rate: 1M}]",
    "study.yaml": "topology: ring:3\nworkload: calls.csv\ncompare: [min-hop]",
    "random.yaml": "topology: ring:3\nworkload: drawn.yaml\ncompare: [min-hop]",
    "hills.txt": (SAMPLES / "hills.txt").read_text(),
}
REPLAY = "simulate ring:3 --requests calls.csv"
SINGLE = "--topo single,2 --capacity 1M"
# These end at a later check, before they start or reach anything.
BROKER = "controller --listen nonsense:x"
AGENT = "agent ring:3 --to nonsense"
RESERVE = "reserve h1 h2 --name absent --profile g711 --burst 3kB --max-frame 300B"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QOSLAB_API", raising=False)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def unused_in(text):
    return " ".join(
        re.findall(r"note: (--\S+) (?:changes nothing|does not limit admission): ", text)
    )


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        (f"{REPLAY} --capacity 1M --routing min-hop --cache --update-threshold 5%", ""),
        (f"{REPLAY} --seed 0", "--seed"),
        ("simulate hills.txt --seed 2", "--seed"),
        ("simulate ring:3 --requests listed.yaml --seed 2", "--seed"),
        ("simulate ring:3 --requests drawn.yaml --seed 2", ""),
        (f"{REPLAY} --hop-limit 3", "--hop-limit"),
        (f"{REPLAY} --hop-limit 3 --policy mcqos", ""),
        (f"{REPLAY} --policy none", ""),
        (f"{REPLAY} --policy none --routing min-hop --no-cache", "--routing --no-cache"),
        (f"{REPLAY} --policy none --cache --update-threshold 5%", "--cache --update-threshold"),
        (f"{REPLAY} --strict-areas", "--strict-areas"),
        ("simulate mci --requests calls.csv --strict-areas", ""),
        ("simulate net.csv --requests calls.csv --capacity 2M", "--capacity"),
        ("topology show net.csv --capacity 2M --export -", "--capacity"),
        ("topology show --topo single,2 --scale 2 --export -", "--scale"),
        ("lab ring:3 --policy path-queue --routing min-hop --access absent", "--routing"),
        ("agent net.csv --capacity 2M --to nonsense", "--capacity"),
        (f"{AGENT} --no-queues --policy none --queues wrr", "--policy --queues"),
        (f"{AGENT} --policy none --queues wrr", ""),
        ("trace 0-1 --match udp:5 --name absent", "--match"),
        ("trace 0-1 --class ef --name absent", "--class"),
        ("trace h1 h2 --match udp:5 --class ef --name absent", ""),
        (f"simulate {SINGLE} --requests calls.csv --routing min-hop", "--routing"),
        (f"lab {SINGLE} --class-routing --queues wrr --access absent", "--class-routing"),
        ("lab --topo single,2 --queues wrr --access absent", "--queues"),
        ("agent --topo single,2 --queues wrr --to nonsense", "--queues"),
        ("experiment random.yaml --no-lab --out calls.csv/out", "--no-lab"),
        ("experiment routing --no-lab --out calls.csv/out", ""),
        ("list --name other --api nonsense://", "--name"),
        (f"{RESERVE} --rate 1M", "--profile"),
        (RESERVE, ""),
        ("experiment study.yaml --seeds 2 --out calls.csv/out", "--seeds"),
        ("experiment random.yaml --seeds 2 --out calls.csv/out", ""),
    ],
)
def test_an_option_is_noted_exactly_when_it_has_no_effect(line, unused):
    done = CliRunner().invoke(qoslab, line.split())
    assert done.exit_code == 0 or isinstance(done.exception, QoslabError)
    assert unused_in(done.stderr) == unused


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        (
            "ring:3 --no-queues --peer 0=127.0.0.1:7653 --hop-limit 2",
            "--hop-limit --no-queues --peer",
        ),
        ("--capacities net.csv --capacity 2M --no-queues", ""),
    ],
)
def test_the_controller_notes_them_too(words, unused):
    assert unused_in(run(*f"{BROKER} {words}".split(), code=2).stderr) == unused


@pytest.mark.parametrize(
    ("policy", "traffic_class", "unused"),
    [
        ("reserve", "be", ""),
        ("none", "ef", "--max-delay --max-loss --priority"),
        ("path-queue", "ef", "--priority"),
        ("path-queue:booked", "ef", ""),
        ("path-queue:booked", "be", "--priority"),
    ],
)
def test_reserve_notes_what_the_brokers_policy_does_not_use(policy, traffic_class, unused):
    backend = Backend(policy=policy)
    for link in backend.links.values():  # as if an agent had just read their empty queues
        link.load.at_s = backend.cluster.now
    line = (
        f"reserve E H --rate 1k --class {traffic_class} --max-delay 1s --max-loss 1% --priority 1"
    )
    with served(backend) as port:
        done = CliRunner().invoke(qoslab, [*line.split(), "--api", f"http://127.0.0.1:{port}"])
    assert (done.exit_code, unused_in(done.stderr)) == (0, unused), done.output


def test_with_one_switch_the_capacity_limits_the_hosts_links():
    words = "--topo", "single,2", "--capacity", "1M", "--requests", "calls.csv", "--json"
    done = run("simulate", *words)
    assert [answer["admitted"] for answer in json_lines(done)] == [False, True, False]
    assert "--capacity gives 1 Mbit/s to 2 host links" in done.stderr


def test_a_host_keeps_a_capacity_of_its_own(tmp_path):
    hosts = "[{name: a, switch: S, capacity: 3M}, {name: b, switch: S}]"
    text = f"switches: [S]\nlinks: []\nhosts: {hosts}"
    network = written(tmp_path, "one.yaml", text, capacity="1M")
    assert [host.capacity_bps for host in network.hosts] == [3_000_000, 1_000_000]


def test_a_network_that_limits_nothing_says_so():
    assert noted(load_topology(topo="single,2"), "any rate is admitted: add --capacity")
