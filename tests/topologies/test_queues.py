"""Every figure that passes the checks fits the 32 bits that Open vSwitch, tc or a meter has."""

import pytest

from controller.apps.decode import cookie_of
from controller.apps.encode import encode_mod
from controller.brokers.settings import Settings
from controller.pipeline.entries import Meter
from controller.pipeline.policer import bucket_kbit, rate_kbps
from controller.pipeline.queues import PROFILES
from controller.pipeline.sync import TableMod
from topologies.errors import InputError
from topologies.model import Link, Topology
from topologies.queues import MAX_PORT_BPS
from topologies.units import MAX_RATE_BPS


def pair(capacity_bps, reservable=1.0):
    link = Link(("A", "B"), capacity_bps, buffer_ms=3_600_000)
    return Topology("pair", ("A", "B"), (link,), (), reservable=reservable)


@pytest.mark.parametrize("reservable", [0.01, 0.9, 0.999999999, 1.0])
@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("policy", ["reserve", "none"])
def test_the_queues_of_the_fastest_link_fit(policy, profile, reservable):
    settings = Settings(policy=policy, queues=profile)
    port = settings.queued_ports(pair(MAX_PORT_BPS, reservable))[0].shape
    rates = [rate for it in port.queues + port.groups for rate in (it.min_bps, it.max_bps)]
    assert MAX_PORT_BPS <= max(port.rate_bps, *rates) < 8 * 2**32
    assert max(queue.limit_packets for queue in port.queues) < 2**32


def test_a_faster_link_is_refused():
    with pytest.raises(InputError, match="shapes to 34 Gbit"):
        Settings().queued_ports(pair(MAX_PORT_BPS + 1))


@pytest.mark.parametrize("burst_bytes", [None, 2 * MAX_RATE_BPS // 8])
def test_the_meter_of_the_highest_rate_fits(burst_bytes):
    """Hosts on one switch can reserve more than any link has."""
    meter = Meter(1000, rate_kbps(MAX_RATE_BPS), bucket_kbit(MAX_RATE_BPS, "tcp", burst_bytes))
    band = encode_mod(TableMod("add", meter), cookie_of(0)).buf[20:28]
    assert (int.from_bytes(band[:4], "big"), int.from_bytes(band[4:], "big")) == meter[1:]
