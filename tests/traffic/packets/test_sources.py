"""Senders keep their limits, however late they are run and however slow the network is."""

import random
import socket
from unittest.mock import Mock

import pytest

from controller.request.profiles import PROFILES
from tests.support.stalls import log_of
from traffic.packets.sources import source_of
from traffic.packets.stream import Stream
from traffic.packets.transfer import TcpTransfer, UdpTransfer


def unconnected(*_):
    return Mock(socket.socket, send=Mock(return_value=0))


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
def test_a_profiles_sender_keeps_to_its_policer_when_it_is_run_late(profile):
    stream, rng = Stream("a", "b", 5004, source_of(profile.profile), 60), random.Random(1)
    now, tokens = 0.0, profile.burst_bytes
    with log_of() as stalls:
        transfer = UdpTransfer(stream, now, stalls, unconnected, "")
        while (wakes := max(now, transfer.due) + rng.choice([0] * 20 + [0.015, 0.04, 0.3])) < 60:
            tokens = min(profile.burst_bytes, tokens + (wakes - now) * profile.rate_bps / 8)
            now = wakes
            while transfer.due <= now:
                transfer.send_due(now)
                tokens -= profile.max_frame_bytes
                assert tokens >= 0
    assert transfer.sent > 1000


def test_tcp_above_the_networks_rate_does_not_fill_the_memory():
    stream = Stream("a", "b", 80, source_of(None, 10**9, "tcp"), 10)
    with log_of() as stalls:
        transfer = TcpTransfer(stream, 0, stalls, unconnected, "")
        transfer.sender.send = lambda _: 0
        while transfer.due < transfer.ends:
            transfer.send_due(transfer.due)
    assert 10**6 < transfer.sent * 1514 < 10**7
