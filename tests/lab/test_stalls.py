"""A pause of the lab is kept out of what is measured."""

import os
import time

from tests.support.lab import eventually, running
from tests.support.pauses import PAUSE_S, descendants, is_in_a_lab, paused
from tests.support.stalls import attempts, steady, timing
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream


def test_the_packets_that_waited_through_a_pause_are_set_aside():
    with running("linear:2") as lab, Player(lab.lab) as player:
        lab.reserve("h1", "h2", "1M")

        def carried():
            return lab.queues("s1", "s2")["ef"].packets

        for attempt in attempts(lab):
            with attempt:
                before = carried()
                stream = player.play(Stream("h1", "h2", 5004, Source(400_000, 100), duration_s=4))
                eventually(lambda n=before: carried() > n + 250, "packets")
                with paused(filter(is_in_a_lab, descendants(os.getpid()))):
                    time.sleep(PAUSE_S)
                whole, kept = stream.result(), steady(stream.result())
                with timing():
                    assert whole.max_delay_ms > 90 or lab.lab.status.datapath == "kernel"
                    assert 500 <= kept.sent <= whole.sent - 500
                    assert (kept.loss, kept.max_delay_ms < 50) == (0, True)
