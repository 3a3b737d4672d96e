"""One switch sends no LLDP, so the userspace datapath has sent nothing when the lab is ready."""

from tests.support.lab import eventually, running
from tests.support.stalls import attempts
from topologies.reader import load_topology


def test_a_call_loses_nothing_beside_a_flood():
    with running(load_topology(None, topo="single,3", capacity="5M")) as lab:
        lab.reserve("h1", "h3", "100k", match="udp:5004")
        lab.public.send("h2", "h3", "8M", duration="2min")
        eventually(lambda: lab.queues("s1", "h3")["be"].drops, "the link to fill")
        for attempt in attempts():
            with attempt:
                call = lab.public.send("h1", "h3", profile="g711", to="udp:5004", duration="1s")
                assert (call.result().sent, call.result().loss) == (50, 0)
