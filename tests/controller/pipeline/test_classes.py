import pytest

from controller.pipeline.classes import parse_class, parse_match
from topologies.errors import InputError


def test_a_class_has_one_spelling():
    typed = [" EF ", "AF41", "af2", "af", "Best-Effort"]
    assert [parse_class(text) for text in typed] == ["ef", "af4", "af2", "af1", "be"]


def test_a_match_has_one_spelling():
    typed = ["IP", " UDP:05001 ", "tcp:65535", "icmp"]
    assert [parse_match(text) for text in typed] == ["ip", "udp:5001", "tcp:65535", "icmp"]


@pytest.mark.parametrize(
    ("parse", "text", "way_out"),
    [
        (parse_class, "gold", "choose from ef, af4"),
        (parse_match, "5001", "like udp:5001"),
        (parse_match, "udp/5001", "like udp:5001"),
        (parse_match, "icmp:8", "only tcp and udp have ports"),
        (parse_match, "udp:", "from 1 to 65535"),
        (parse_match, "udp:0", "from 1 to 65535"),
        (parse_match, "tcp:65536", "from 1 to 65535"),
    ],
)
def test_a_bad_class_or_match_is_told_the_way_out(parse, text, way_out):
    with pytest.raises(InputError, match=way_out):
        parse(text)
