import pytest

from tests.support.samples import SAMPLES, altered, noted, sample
from topologies.errors import InputError
from topologies.model import Host, Link
from topologies.reader import load_topology


def test_a_custom_file_keeps_its_shaping_and_its_cabling(capsys):
    campus = sample(None, custom="campus.py")
    assert campus.dpids == {"library": 0xA1, "s3": 3, "s7": 7}
    assert campus.links == (
        Link(("s3", "s7"), 4_000_000, 5.0, 0.001, ports=(1, 1)),
        Link(("s7", "library"), 10**9, ports=(9, 12345)),
    )
    assert campus.hosts == (
        Host("h1", "s3", "10.0.0.1", 2_500_000, port=2),
        Host("h2", "library", "192.168.7.2", port=2, given_mac="00:00:00:00:00:2a"),
    )
    for words in ("1 link with no bw", "not used: max_queue_size", "links are not used: h1"):
        assert noted(campus, words), words
    assert capsys.readouterr() == ("", "building the campus\n")


@pytest.mark.parametrize("topo", ["campus,6", "campus,bw=6"])
def test_arguments_reach_the_topology(topo):
    assert sample(None, custom="campus.py", topo=topo).links[0].capacity_bps == 6_000_000


@pytest.mark.parametrize(
    ("topo", "sizes"),
    [("minimal", (1, 0, 2)), ("tree,depth=2,fanout=3", (4, 3, 9)), ("torus,3,3", (9, 18, 9))],
)
def test_mininets_own_need_no_file(topo, sizes):
    topology = load_topology(topo=topo, capacity="3M")
    assert (len(topology.switches), len(topology.links), len(topology.hosts)) == sizes
    assert all(link.capacity_bps == 3_000_000 for link in topology.links)


def test_switches_that_mininet_could_not_number_count_from_1(tmp_path):
    campus = load_topology(custom=altered(tmp_path, "campus.py", ', dpid="a1"', ""))
    assert list(campus.dpids.values()) == [1, 2, 3]
    assert noted(campus, "the switches count from 1")


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ('print("building the campus")', 'print "hello" 2', "line 8: not valid Python 3 or 2"),
        ('self.addSwitch("s3")', 'self.addswitch("s3")', "line 9: AttributeError: .*addswitch"),
        ("import Topo", "import Topo; raise SystemExit(4)", r"line 3: .* exits \(4\)"),
        (": Campus}", ': Campus, "b": Campus}', "add --topo, and choose from campus, b"),
        (": Campus}", ": dict}", "this does not return a Topo"),
        ('"5ms"', '"soon"', "link s3 - s7: delay: 'soon' is not a time"),
        ("loss=0.1", "loss=101", "link s3 - s7: loss: .*from 0% to 100%"),
        ("port1=9", "port1=1", "s7 cannot use port 1: give it a free one"),
        ("192.168.7.2/24", "192.168.7", "host h2: ip: .*not an IPv4 address"),
        ('addHost("h1")', 'addHost("h1", ip="192.168.7.2")', "another host has 192.168.7.2"),
    ],
)
def test_a_mistake_is_named(tmp_path, good, bad, message):
    with pytest.raises(InputError, match=rf"campus\.py.*{message}"):
        load_topology(custom=altered(tmp_path, "campus.py", good, bad))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"name": "campus.py"}, "run only when asked: write --custom"),
        ({"custom": "campus.py", "topo": "campos"}, "did you mean 'campus'"),
        ({"custom": "campus.py", "topo": "campus,size=2"}, "TypeError: .*size"),
        ({"custom": "nothing.py"}, "cannot be read"),
        ({"name": "mci", "topo": "tree"}, "give either a TOPOLOGY, or"),
        ({"name": "mci", "script_args": "4"}, "--script-args is for a script"),
        ({"custom": "campus.py", "script_args": "'4"}, "--script-args: No closing quotation"),
        ({}, "give either a TOPOLOGY, or"),
    ],
)
def test_wrong_options_are_named(given, message):
    with pytest.raises(InputError, match=message):
        load_topology(relative_to=SAMPLES, **given)
