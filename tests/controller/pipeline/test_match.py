"""Matches against brute force: each is the set of packets that its flow entries select."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.pipeline.match import Match
from topologies.errors import InputError

PORTS = 1, 2, 80, 65535
# No match names SCTP or port 9, so no few matches add up to a wider one.
PACKETS = [{"ip_proto": 1}, {"ip_proto": 132}] + [
    {"ip_proto": number, f"{name}_dst": port}
    for name, number in (("tcp", 6), ("udp", 17))
    for port in (*PORTS, 9)
]
TEXTS = ["ip", "icmp", "tcp", "udp", *(f"{name}:{n}" for name in ("tcp", "udp") for n in PORTS)]
matches = st.sampled_from(TEXTS).map(Match.parse)


def packets(match):
    return {
        number
        for number, packet in enumerate(PACKETS)
        if any(rule.items() <= packet.items() for rule in match.rules)
    }


@pytest.mark.parametrize("one", [Match.parse(text) for text in TEXTS], ids=str)
def test_covering_overlapping_and_rank_are_those_of_the_sets_of_packets(one):
    for other in map(Match.parse, TEXTS):
        assert one.covers(other) == (packets(one) >= packets(other))
        assert one.overlaps(other) == bool(packets(one) & packets(other))
        if packets(one) < packets(other):
            assert one.rank > other.rank
    alike = set.intersection(*(set(PACKETS[number].items()) for number in packets(one)))
    assert set(one.header.items()) == alike


@given(matches, st.sets(st.sampled_from(TEXTS)))
def test_all_that_overlap_are_found(one, texts):
    expected = [text for text in texts if packets(one) & packets(Match.parse(text))]
    assert sorted(one.overlapping(texts)) == sorted(expected)


@given(st.sampled_from(["tcp", "udp"]), st.none() | st.integers(1, 65535))
def test_the_text_gives_the_same_match_again(protocol, port):
    assert Match.parse(str(Match(protocol, port))) == Match(protocol, port)


def test_a_match_has_one_spelling():
    typed = ["IP", " UDP:05001 ", "tcp:65535", "icmp"]
    assert [str(Match.parse(text)) for text in typed] == ["ip", "udp:5001", "tcp:65535", "icmp"]


@pytest.mark.parametrize(
    ("text", "way_out"),
    [
        ("5001", "like udp:5001"),
        ("udp/5001", "like udp:5001"),
        ("icmp:8", "only tcp and udp have ports"),
        *((text, "from 1 to 65535") for text in ("udp:", "udp:0", "tcp:65536")),
    ],
)
def test_a_bad_match_is_told_the_way_out(text, way_out):
    with pytest.raises(InputError, match=way_out):
        Match.parse(text)
