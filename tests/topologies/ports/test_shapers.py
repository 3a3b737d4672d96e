"""netem is read from bytes as linux/pkt_sched.h lays them out, since few kernels have it."""

import struct

from topologies.ports.shapers import _shaping
from topologies.queues import Shaping


def attribute(kind, value):
    return struct.pack("=HH", 4 + len(value), kind) + value


def test_netem_gives_its_rate_unless_a_shaper_beside_it_is_slower():
    options = struct.pack("=6I", 156_250, 1000, 2**30, 0, 0, 0)
    netem = "netem", options + attribute(6, struct.pack("=I12x", 250_000))
    tbf = "tbf", attribute(1, struct.pack("=8xI24x", 125_000))
    assert _shaping([("netem", options)]) == Shaping(None, 10, 0.25)
    assert _shaping([netem]) == Shaping(2_000_000, 10, 0.25)
    assert _shaping([netem, tbf]) == _shaping([tbf, netem]) == Shaping(1_000_000, 10, 0.25, "tbf")
