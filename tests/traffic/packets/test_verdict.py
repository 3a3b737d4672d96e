"""A flow that suffers is told whether its sender, the machine or the network is at fault."""

import pytest
from msgspec.structs import replace

from controller.api.flows import covering
from controller.api.schema import Answer
from controller.brokers.records import Decision, Outcome, Request, State
from tests.support.samples import sample
from topologies.subnets import Subnets
from traffic.packets.sources import source_of
from traffic.packets.stream import Measured, Stream
from traffic.packets.verdict import Cover, judge, judge_way

CALL = Stream("a", "b", 5004, source_of("g711"), 5)
TCP = Stream("a", "b", 80, source_of(None, 80_000, "tcp", 214), 5)


def held(**fields):
    request = Request(id="1-a", src="a", dst="b", rate_bps=85_600, traffic_class="ef", match="ip")
    answer = Answer.of(Decision(request, Outcome.ADMITTED, 1, state=State.ACTIVE))
    return replace(answer, **{"delay_bound_ms": 30, "burst_bytes": 642} | fields)


def got(lost=0, most_ms=2, sent=250, clear=None, **more):
    parts = [clear] * 3 if clear else []
    return Measured(sent, sent - lost, 0, 0, 1, most_ms, 0, 0, 5, undisturbed=parts, **more)


@pytest.mark.parametrize(
    ("measured", "policed", "word", "says"),
    [
        (got(), 0, "kept", "no packet took longer"),
        (got(clear=got(sent=200)), 0, "kept", ""),
        (got(lost=9), 0, "failed", "9 of 250 packets did not arrive"),
        (got(most_ms=70), 0, "failed", "took 70.0 ms, and the bound is 30 ms"),
        (got(most_ms=70), 5, "failed", ""),
        (got(lost=9), 9, "too-fast", "dropped 9"),
        (got(lost=90), 9, "failed", ""),
        (got(lost=9, clear=got(sent=200)), 9, "stalled", "kept for the 200 packets"),
        (got(lost=9, clear=got(sent=200, lost=5)), 0, "failed", ""),
        (got(lost=9, clear=got(sent=20)), 0, "stalled", "too often"),
        (got(lost=90, clear=got(sent=20)), 400, "too-fast", "other traffic"),
        (got(most_ms=33), 0, "stalled", "may have"),
    ],
)
def test_the_cause_is_named(measured, policed, word, says):
    verdict = judge(held(), held(), CALL, measured, policed)
    assert verdict.word == word and says in verdict.reason


@pytest.mark.parametrize(
    ("source", "word"),
    [
        (source_of("g711", 86_000), "kept"),  # a meter rounds its rate up
        (source_of("g711", 86_001), "too-fast"),
        (source_of(None, 80_000), "too-fast"),  # its frames are larger than the bucket
        (source_of("g711", burst_bytes=642), "kept"),
        (source_of("g711", burst_bytes=856), "too-fast"),
    ],
)
def test_a_sender_is_compared_with_its_policer(source, word):
    assert judge(held(), held(), replace(CALL, source=source), got()).word == word


@pytest.mark.parametrize(
    ("after", "word", "says"),
    [
        (held(state=State.DOWN, reason="no path"), "failed", "is down: no path"),
        (held(state=State.DEGRADED, reason="on its backup"), "failed", "on its backup"),
        (held(path=("A", "X", "B")), "failed", "another path"),
        (held(rate_bps=50_000), "changed", ""),
        (None, "changed", ""),
    ],
)
def test_a_stall_does_not_hide_what_the_broker_knows(after, word, says):
    verdict = judge(held(), after, CALL, got(lost=9, clear=got(sent=200)))
    assert verdict.word == word and says in verdict.reason


def test_loss_that_was_agreed_is_no_failure():
    lossy = held(max_loss=0.02)
    assert [judge(lossy, lossy, CALL, got(lost)).word for lost in (5, 6)] == ["kept", "failed"]


def test_tcp_is_judged_by_when_its_data_has_arrived_and_not_by_the_bound():
    assert judge(held(), held(), TCP, got(most_ms=200)).word == "kept"
    assert judge(held(), held(), TCP, got(overrun_s=1)).word == "failed"
    assert judge(held(), held(), TCP, got(overrun_s=1), policed=7).word == "too-fast"


def test_the_narrowest_reservation_that_is_in_force_covers_a_flow():
    wide, udp, port = (held(match=match) for match in ("ip", "udp", "udp:5004"))
    others = [held(match="udp:5005"), held(src="b", dst="a"), replace(port, state=State.SCHEDULED)]
    assert covering([wide, port, udp, *others], CALL.src, CALL.dst, CALL.match) is port
    assert covering([udp, wide, *others], CALL.src, CALL.dst, CALL.match) is udp
    assert covering([udp, wide, *others], TCP.src, TCP.dst, TCP.match) is wide
    assert covering(others, CALL.src, CALL.dst, CALL.match) is None
    assert judge(None, None, CALL, got(lost=9)).word == "unreserved"


def test_a_flow_that_arrives_while_its_reservation_is_down_was_only_lucky():
    down = held(state=State.DOWN, reason="no path")
    for before, after in (down, down), (down, held()), (held(), down):
        verdict = judge(before, after, CALL, got())
        assert verdict.word == "unreserved" and "was down: no path" in verdict.reason


ROUTED = sample("routed.yaml")
LEGS, _ = Subnets(ROUTED).way(ROUTED.host("ann"), ROUTED.host("bob"))
DEGRADED = held(state=State.DEGRADED, reason="s2 drops it")


@pytest.mark.parametrize(
    ("answers", "lost", "policed", "word", "says"),
    [
        ([held()] * 3, 0, 0, "kept", "nothing is promised inside r1 and r2."),
        ([held(), None, None], 0, 0, "kept", "reserve `r1-eth1 r2` and `r2-eth1 bob`."),
        ([None, None, held()], 9, 0, "partial", "9 of 250 packets did not arrive"),
        ([None, None, held()], 9, 9, "too-fast", "dropped 9"),
        ([held()] * 3, 9, 0, "failed", "9 of 250"),
        ([held()] * 3, 9, 9, "too-fast", "dropped 9"),
        ([held(), held(rate_bps=9000), None], 9, 0, "too-fast", "9 kbit/s is reserved"),
        ([held(), None, DEGRADED], 9, 0, "failed", "s2 drops it"),
        ([None] * 3, 9, 0, "unreserved", "No reservation covers"),
    ],
)
def test_a_flow_through_routers_is_judged_on_each_leg(answers, lost, policed, word, says):
    before = [Cover(leg, answer, 100) for leg, answer in zip(LEGS, answers, strict=True)]
    after = [*before[:2], before[2]._replace(policed=100 + policed)]
    verdict = judge_way(before, after, CALL, got(lost))
    assert verdict.word == word and says in verdict.reason


def test_a_reservation_that_the_user_may_not_see_is_not_taken_for_none():
    hidden = [Cover(LEGS[0], None, is_hidden=True)]
    assert judge_way(hidden, hidden, CALL, got(lost=9)).word == "not-yours"
