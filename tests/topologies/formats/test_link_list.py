import pytest

from tests.support.manual import code_blocks
from tests.support.samples import noted, written
from topologies.errors import InputError
from topologies.model import Link

MEANT = (Link(("New York", "1"), 2_500_000, 1.5, 0.001, 1), Link(("1", "NO"), 8_000_000, 2.0))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "src,dst,capacity,delay,loss,area\nNew York,1,2.5M,1.5ms,0.1%,1\n1,NO,8M,2ms,,"),
        ("a.txt", "source,target,bw,delay_ms,loss_percent,area\nNew York,1,2.5,1.5,.1,1\n1,NO,8,2"),
        (
            "A.CSV",
            "Our links\n\nFrom;To;Bandwidth (Mbit/s);Latency (ms);Loss (%);Area\r\n"
            "New York;1;2,5;1,5;0,1;1\r\n;;;;;\r\n1;NO;8;2;;\r\n",
        ),
    ],
    ids=["plain", "as in Mininet", "from a spreadsheet"],
)
def test_a_list_of_links(tmp_path, name, text):
    assert written(tmp_path, name, text).links == MEANT


def test_a_list_with_every_link_both_ways_is_not_doubled(tmp_path):
    topology = written(tmp_path, "a.csv", "src,dst,bw\nA,B,5\nB,C,3\nB,A,5\nC,B,2")
    assert [link.capacity_bps for link in topology.links] == [5_000_000, 2_000_000]
    assert noted(topology, "listed by direction")


def test_in_any_other_list_a_repeated_link_is_a_parallel_one(tmp_path):
    topology = written(tmp_path, "a.csv", "src,dst,bw\nA,B,5\nB,C,3\nB,A,5")
    assert [link.capacity_bps for link in topology.links] == [10_000_000, 3_000_000]
    assert noted(topology, "capacities added: A - B")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,capacity\nA,B,10", "line 2: capacity: '10' has no unit: .*capacity_mbps"),
        ("src,dst,capcity\nA,B,10M", "line 1: .*did you mean 'capacity'"),
        ("src,dst,capacity,bw\nA,B,1M,1", "line 2: both capacity and bw are given"),
        ("src,dst,area\nA,B,one", "line 2: area: 'one' is not an area"),
        ("src,dst,area\nA,B,1\nA,B,2", "line 3: .*give both links one area"),
        ("src,dst,area\n" + "".join(f"A,{n},{n}\n" for n in range(65)), "at most 64 areas"),
        ("A,B,10M\nB,C,10M", "no header was found"),
        ("src,dst\n", "the network is empty"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        written(tmp_path, "a.csv", text)


def test_the_manuals_example(tmp_path):
    (example,) = code_blocks("docs/topologies.md", "csv")
    assert written(tmp_path, "a.csv", example).link("Chicago", "Denver").delay_ms == 7.5
