import pytest

from tests.support.samples import altered, noted, sample
from topologies.errors import InputError
from topologies.reader import load_topology


@pytest.mark.parametrize("scale", ["0.01", "1e-02", "4M"])
def test_capacities_and_demands_keep_their_proportions(scale):
    hills = sample("hills.txt", scale=scale)
    assert [link.capacity_bps for link in hills.links] == [4_000_000, 4_000_000, 1_000_000]
    assert [demand.rate_bps for demand in hills.demands] == [2_000_000, 2_000_000, 505_000]
    assert noted(hills, "scaled by 0.01: links have from 1 Mbit/s to 4 Mbit/s")


@pytest.mark.parametrize(
    ("scale", "message"),
    [("small", "neither a factor"), ("-1", "neither"), ("0", "out of range"), ("1e9", "range")],
)
def test_a_scale_that_makes_no_sense_is_refused(scale, message):
    with pytest.raises(InputError, match=f"--scale: .*{message}"):
        load_topology("mci", scale=scale)


def test_a_generator_takes_the_capacity_and_our_own_files_keep_theirs():
    assert {link.capacity_bps for link in load_topology("ring:3", capacity="1G").links} == {10**9}
    mci = load_topology("mci", capacity="1G")
    assert mci.links == load_topology("mci").links
    assert noted(mci, "--capacity changes nothing")


def test_a_rate_beyond_the_greatest_is_cut_unless_it_is_scaled(tmp_path):
    path = altered(tmp_path, "hills.txt", "50.50", "5000000")
    assert load_topology(path).demands[2].rate_bps == 10**12
    assert noted(load_topology(path), "are cut to that: 1")
    assert load_topology(path, scale="0.01").demands[2].rate_bps == 5 * 10**10
