import pytest
from hypothesis import given
from hypothesis import strategies as st

from topologies.errors import InputError
from topologies.units import (
    MAX_RATE_BPS,
    format_rate,
    parse_bytes,
    parse_ms,
    parse_rate,
    parse_seconds,
    parse_share,
)


@pytest.mark.parametrize(
    "text",
    ["2M", "2m", "2Mbps", "2 Mbit/s", "2MBit", "2Mb/s", "2000k", ".002G", " 2\xa0M ", "2000000bps"],
)
def test_every_spelling_of_a_rate_means_the_same(text):
    assert parse_rate(text) == 2_000_000


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_rate, "4.1M", 4_100_000),
        (parse_rate, "1,5M", 1_500_000),
        (parse_rate, "1.500k", 1500),
        (parse_rate, "1,5000k", 1500),
        (parse_rate, "1,500,000 bit/s", 1_500_000),
        (parse_rate, "1.500,5k", 1_500_500),
        (parse_rate, "1 500k", 1_500_000),
        (parse_rate, "1'500.5k", 1_500_500),
        (parse_rate, "1.5e6bps", 1_500_000),
        (parse_ms, "0,125ms", 0.125),
        (parse_ms, "20ms", 20),
        (parse_ms, "1.5 s", 1500),
        (parse_ms, "500us", 0.5),
        (parse_ms, "500\N{MICRO SIGN}s", 0.5),
        (parse_ms, "500\N{GREEK SMALL LETTER MU}s", 0.5),
        (parse_ms, "0", 0),
        (parse_seconds, "2min", 120),
        (parse_seconds, "1h", 3600),
        (parse_share, "0.1%", 0.001),
        (parse_share, "100 %", 1),
        (parse_share, "0", 0),
    ],
)
def test_quantities_are_read_exactly(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "way_out"),
    [
        (parse_rate, "2", "has no unit .* like 2M, 2Mbps"),
        (parse_rate, "2MB", "in bits a second: write it like 2M"),
        (parse_rate, "2MBps", "in bits a second"),
        (parse_rate, "2Mibit", "like 2M"),
        (parse_rate, "1,500k", "decimals or thousands: write 1,5000k or 1500k"),
        (parse_rate, "1,5,0M", "like 2M"),
        (parse_rate, "", "like 2M"),
        (parse_rate, "inf", "like 2M"),
        (parse_rate, "0M", "above zero"),
        (parse_rate, "-2M", "above zero"),
        (parse_rate, "0.1bps", "from 1bps to 1000G"),
        (parse_rate, "1001G", "from 1bps to 1000G"),
        (parse_ms, "20", "like 20ms"),
        (parse_ms, "5m", "like 20ms"),
        (parse_ms, "-1ms", "cannot be negative"),
        (parse_share, "0.9", "percent sign"),
        (parse_share, "101%", "from 0% to 100%"),
        (parse_share, "-1%", "from 0% to 100%"),
    ],
)
def test_a_bad_quantity_is_quoted_with_the_way_out(parse, text, way_out):
    with pytest.raises(InputError, match=way_out) as caught:
        parse(text)
    assert repr(text) in str(caught.value)


@pytest.mark.parametrize(
    ("parse", "text"),
    [(parse_ms, "0;5ms"), (parse_share, "0,,1%"), (parse_ms, "0-5ms"), (parse_share, "0.0.1%")],
)
def test_what_only_begins_with_a_zero_is_not_read_as_zero(parse, text):
    with pytest.raises(InputError, match="write it like"):
        parse(text)


@given(st.integers(1, MAX_RATE_BPS))
def test_a_printed_rate_can_be_typed_back(rate_bps):
    assert parse_rate(format_rate(rate_bps)) == rate_bps


def test_a_rate_is_printed_in_the_largest_unit_without_spare_zeros():
    printed = [format_rate(rate_bps) for rate_bps in (999, 1000, 4_500_000, 10**11)]
    assert printed == ["999 bit/s", "1 kbit/s", "4.5 Mbit/s", "100 Gbit/s"]


@pytest.mark.parametrize(
    ("text", "size"),
    [("3kB", 3000), ("1.5 KB", 1500), ("214B", 214), ("1500", 1500), ("64 bytes", 64)],
)
def test_sizes_are_decimal_bytes(text, size):
    assert parse_bytes(text) == size


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        *((text, "is in bits") for text in ("3kb", "3 kbit", "800b", "1Mbits")),
        *((text, "not a size in bytes") for text in ("3k", "3KiB", "3kB/s")),
        *((text, "not a whole number") for text in ("0", "-1B", "1.200")),
        ("1e30", "out of range"),
    ],
)
def test_a_size_that_is_not_plainly_bytes_is_refused(text, complaint):
    with pytest.raises(InputError, match=complaint):
        parse_bytes(text)
