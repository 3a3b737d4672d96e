"""Labs on the files that people bring."""

import csv
import json
from itertools import pairwise

import pytest

from qoslab import Lab
from tests.support.cli import json_lines, qoslab
from tests.support.lab import running
from tests.support.samples import PUBLISHED, SAMPLES, sample
from tests.support.stalls import attempts, check_loss
from topologies.reader import load_topology
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream


def check_a_reserved_flow_outlasts_a_flood(lab, src, dst):
    path = lab.reserve(src, dst, "600k", match="udp:5004").path
    arc = path[0], path[1]
    with lab.flooding(arc), Player(lab.lab) as player:
        for attempt in attempts(lab):
            with attempt:
                before = lab.queues(*arc)["ef"].packets
                flow = player.play(Stream(src, dst, 5004, Source(500_000), 2)).result()
                check_loss(flow)
                assert lab.queues(*arc)["ef"].packets - before == flow.sent > 0
    return path


@pytest.mark.parametrize(
    ("name", "in_topohub", "areas", "src", "dst"),
    [
        ("Geant2012.graphml", "topohub:topozoo/Geant2012", 3, "PT", "FI"),
        ("polska.txt", "topohub:sndlib/polska", None, "Szczecin", "Rzeszow"),
    ],
)
def test_a_published_network_carries_a_reserved_flow(name, in_topohub, areas, src, dst):
    source = str(PUBLISHED / name) if (PUBLISHED / name).exists() else in_topohub
    with running(load_topology(source, scale="5M", areas=areas)) as lab:
        assert len(check_a_reserved_flow_outlasts_a_flood(lab, src, dst)) > 4


def test_a_network_in_parts_carries_one_within_a_part():
    with running(sample("coast.gml", scale="6M")) as lab:
        path = check_a_reserved_flow_outlasts_a_flood(lab, "Port Ann", "3")
        assert path == ("Port Ann", "Bay & Dunes", "Port Ann-2", "3")
        assert not lab.ask("Port Ann", "Mühle", "100k").admitted


@pytest.mark.untimed
def test_a_custom_file_is_cabled_and_addressed_as_it_says():
    with Lab(custom=SAMPLES / "campus.py", topo="campus,3", capacity="5M") as lab:
        assert lab.client.reserve("h1", "h2", "2M").path == ("s3", "s7", "library")
        assert " 0% packet loss" in lab.run("h1", "ping -c 1 -i 0.5 -w 20 192.168.7.2")
        assert "00:00:00:00:00:2a" in lab.run("h2", "ip link")
        shown = lab.run(None, "ovs-ofctl -O OpenFlow13 show s1")
        assert "dpid:00000000000000a1" in shown
        assert " 12345(" in shown


@pytest.mark.untimed
def test_one_switch_has_its_queues_on_the_hosts_links():
    with running(load_topology(topo="single,3", capacity="1M")) as lab:
        assert not lab.ask("h1", "h2", "50G").admitted
        lab.reserve("h1", "h2", "600k", match="icmp")
        assert not lab.ask("h3", "h2", "600k").admitted
        before = lab.queues("s1", "h2")["ef"].packets
        assert lab.pings("h1", "h2")
        assert lab.queues("s1", "h2")["ef"].packets > before


def test_awkward_names_stay_text(tmp_path):
    witness = tmp_path / "ran"
    names = ["New York", 'O\'Hare "Intl"', f"$(touch {witness})", f"`touch {witness}`;", "L" * 60]
    with (tmp_path / "net.csv").open("w", newline="") as file:
        rows = ((a, b, "3M") for a, b in pairwise(names))
        csv.writer(file).writerows([("src", "dst", "capacity"), *rows])
    with running(tmp_path / "net.csv") as lab:
        assert list(check_a_reserved_flow_outlasts_a_flood(lab, names[0], names[-1])) == names
        (answer,) = json_lines(lab.cli("reserve", names[1], names[3], "--rate", "1M", "--json"))
        assert answer["path"] == names[1:4]
        for words in (["status"], ["list"], ["trace", answer["id"]]):
            said = lab.cli(*words).stdout
            assert all(name in said for name in names[1:4]), words
        assert "10.0.0.3" in lab.cli("exec", "--host", names[2], "--", "ip", "address").stdout
        lab.cli("link", names[1], names[2], "down")
        lab.cli("reserve", names[1], names[2], "--rate", "1M", code=3)
        assert json.dumps(names[1]) in lab.client.send("GET", "/metrics").body.decode()
    assert not witness.exists()


@pytest.mark.untimed
def test_demands_are_played_in_a_lab(tmp_path):
    (tmp_path / "study.yaml").write_text(
        f"topology: {{name: '{SAMPLES / 'hills.xml'}', scale: 2M}}\n"
        "workload: demands\nrun: lab\ncompare: [widest-shortest]"
    )
    qoslab("experiment", "study.yaml", "--quick", "--out", "out", cwd=tmp_path)
    with (tmp_path / "out" / "calls.csv").open() as file:
        outcomes = sorted(row["outcome"] for row in csv.DictReader(file))
    assert outcomes == ["admitted", "admitted", "rejected"]
