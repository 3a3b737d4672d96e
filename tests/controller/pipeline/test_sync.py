from random import Random

import pytest

from controller.pipeline.entries import FlowEntry, Meter, match
from controller.pipeline.sync import Job, SwitchSync
from tests.support.packets import Switch

METER = Meter(1000, 2000, 200)
POLICED = FlowEntry(3, 1, match(in_port=1), (("output", 2),), meter=METER.id)
PLAIN = FlowEntry(6, 1, match(in_port=2), (("output", 1),))


@pytest.fixture
def finished():
    return []


@pytest.fixture
def sync(finished):
    sync = SwitchSync("A", finished)
    sync.connected([])
    return sync


def want(sync, *entries, present=True):
    job = Job(0)
    for entry in entries:
        sync.want(entry.key, entry if present else None, job)
    return job


def refuse(sync, entry):
    batch = sync.next_batch()
    batch.errors[entry.key] = "it: table full"
    sync.confirmed(batch)


def test_nothing_is_sent_before_the_switch_is_read_nor_if_it_holds_what_is_wanted(finished):
    sync = SwitchSync("A", finished)
    assert want(sync, PLAIN).error == "switch A is not connected"
    assert (sync.next_batch(), sync.settled) == (None, False)
    sync.connected([PLAIN])
    assert (sync.next_batch(), sync.settled) == (None, True)


def test_only_the_difference_is_sent_on_reconnecting(sync):
    stale = PLAIN._replace(priority=9)
    want(sync, METER, POLICED, PLAIN)
    sync.connected([stale, METER._replace(rate_kbps=1), POLICED])
    assert sync.next_batch().stages == [[("modify", METER)], [("add", PLAIN), ("delete", stale)]]


def test_a_meter_goes_in_before_its_flow_and_comes_out_after(sync):
    want(sync, POLICED, METER)
    assert sync.next_batch().stages == [[("add", METER)], [("add", POLICED)]]
    want(sync, METER, POLICED, present=False)
    assert sync.next_batch().stages == [[("delete", POLICED)], [("delete", METER)]]


def test_all_who_want_an_entry_wait_for_the_one_confirmation(sync, finished):
    first, batch = want(sync, PLAIN), sync.next_batch()
    second = want(sync, PLAIN)
    assert (sync.next_batch(), finished, sync.settled) == (None, [], False)
    sync.confirmed(batch)
    assert (finished, sync.settled) == ([first, second], True)
    third = want(sync, PLAIN)
    assert sync.next_batch() is None
    assert finished == [first, second, third]
    assert [job.error for job in finished] == [None] * 3


def test_a_refusal_fails_only_the_job_that_needed_the_entry(sync, finished):
    unlucky, lucky = want(sync, METER, POLICED), want(sync, PLAIN)
    refuse(sync, POLICED)
    assert finished == [unlucky, lucky]
    assert (unlucky.error, lucky.error) == ("switch A refused it: table full", None)


@pytest.mark.parametrize(("present", "verb"), [(True, "add"), (False, "delete")])
def test_a_refused_change_is_sent_again_when_it_is_next_wanted(sync, present, verb):
    sync.connected([] if present else [PLAIN])
    want(sync, PLAIN, present=present)
    refuse(sync, PLAIN)
    assert sync.next_batch() is None
    want(sync, PLAIN, present=present)
    assert sync.next_batch().stages == [[(verb, PLAIN)]]


@pytest.mark.parametrize("present", [True, False], ids=["modify", "delete"])
def test_a_meter_that_outlived_a_refused_change_is_not_added_twice(sync, present):
    switch = Switch()
    switch.entries[METER.key] = METER._replace(rate_kbps=1)
    sync.connected(switch.entries.values())
    want(sync, METER, present=present)
    refuse(sync, METER)
    want(sync, METER)
    switch.apply(sync.next_batch())
    assert switch.entries == {METER.key: METER}


def test_a_disconnect_fails_each_waiting_job_once_whether_sent_or_not(sync, finished):
    sent = want(sync, METER, POLICED)
    sync.next_batch()
    unsent = want(sync, PLAIN)
    sync.disconnected()
    sync.disconnected()
    assert sorted(finished, key=id) == sorted([sent, unsent], key=id)
    assert sent.error == unsent.error == "switch A disconnected"


def test_the_switch_ends_up_as_wanted_after_any_mix_of_changes_and_reconnects():
    for seed in range(200):
        rng, finished, jobs, in_flight = Random(seed), [], [], []
        sync, switch = SwitchSync("A", finished), Switch()
        sync.connected([])
        for _ in range(40):
            roll, n = rng.random(), rng.randrange(3)
            if roll < 0.45:
                meter = Meter(n, rng.randint(1, 2), 1)
                flow = FlowEntry(3, n, (), (("output", rng.randint(1, 2)),), meter=n)
                jobs.append(want(sync, flow, meter, present=rng.random() < 0.6))
            elif roll < 0.75:
                in_flight += filter(None, [sync.next_batch()])
            elif roll < 0.95 and in_flight:
                switch.apply(in_flight[0])
                sync.confirmed(in_flight.pop(0))
            elif roll >= 0.95:
                for batch in in_flight[:n]:  # applied, but the confirmation is lost
                    switch.apply(batch)
                in_flight = []
                sync.connected(switch.entries.values())
        for batch in filter(None, [*in_flight, sync.next_batch()]):
            switch.apply(batch)
            sync.confirmed(batch)
        assert (switch.entries, sync.settled) == (sync.wanted, True), seed
        assert sorted(finished, key=id) == sorted(jobs, key=id), seed


def test_a_check_puts_right_what_drifted_but_not_what_changed_while_it_was_read():
    kept, edited, deleted, stray, late = (FlowEntry(0, n, ()) for n in range(5))
    sync = SwitchSync("s", [])
    for flow in (kept, edited, deleted):
        sync.want(flow.key, flow)
    sync.connected([kept, edited, deleted])
    assert sync.next_batch() is None
    sync.begin_check()
    sync.want(late.key, late)
    sync.confirmed(sync.next_batch())
    assert sync.checked([kept, edited._replace(goto=1), stray]) == 3
    assert set(*sync.next_batch().stages) == {
        ("modify", edited),
        ("add", deleted),
        ("delete", stray),
    }
