"""Today's brokers are started on the stores that a release wrote."""

import json
import re
from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from controller.brokers.records import State
from controller.pipeline.label_allocation import METERS, STORM_METERS
from tests.released.network import STORES, Network, running_etcd
from tests.support.cluster import Cluster, M
from topologies.reader import load_topology


def with_keys_of(recorded, found):
    """`found`, less the fields that were added since."""
    return {
        name: {key: item[key] for key in recorded.get(name, item) if key in item}
        for name, item in found.items()
    }


def as_released(release, entries):
    """After 378bb48, an ingress rule came to match its host's MAC address, and to set the TTL."""
    if release.name != "378bb48":
        return entries
    added = r"eth_dst=[0-9a-f:]{17},| SetMplsTtl\(mpls_ttl=64\)"
    return sorted(re.sub(added, "", entry) for entry in entries)


def assert_empty(network):
    state = network.state()
    assert state["reservations"] == {}
    assert state["tenant"] == {"sees": [], "quota_left_bps": None}
    for name, link in state["links"].items():
        assert (link["booked_bps"], link["available_bps"]) == (0, link["reservable_bps"]), name
    others = [entry.split() for entry in network.switches.entries() if " flow " not in entry]
    # Each host's port has a group of one bucket for LSP ping. A backup's group has two.
    others = [words for words in others if words[1] != "group" or str(words).count("Bucket") > 1]
    assert [words for words in others if int(words[2]) not in STORM_METERS] == []


@pytest.mark.parametrize("store", STORES)
@pytest.mark.slow
def test_a_released_store_opens_whole_and_can_be_emptied(release, store):
    recorded = json.loads((release / f"{store}-holds.json").read_text())
    with ExitStack() as stack:
        etcd_port = None
        if store == "etcd":
            etcd = stack.enter_context(running_etcd(release))
            etcd.load(json.loads((release / "etcd.json").read_text()))
            etcd_port = etcd.port

        with Network(release, store, etcd_port) as network:
            state = network.state()
            for part in ("reservations", "links", "hosts"):
                assert with_keys_of(recorded[part], state[part]) == recorded[part]
            assert state["tenant"] == recorded["tenant"]
            assert as_released(release, network.release_all()) == recorded["entries"]
            assert_empty(network)
            left = network.switches.entries()

        with Network(release, store, etcd_port) as network:  # with new, empty switches
            assert_empty(network)
            assert network.switches.entries() == left


def test_other_apps_keep_the_meter_ids_that_were_left_to_them():
    assert {*METERS, *STORM_METERS} == set(range(1000, 61000))


def test_a_stored_reservation_gives_up_a_meter_id_that_storm_control_now_has():
    cluster = Cluster(load_topology("linear:2"))
    flows = [cluster.reserve("h1", "h2", M) for _ in range(2)]
    cluster.crash(0)
    disk = cluster.disks[0]
    keys = sorted(key for key in disk if key[0] == "Reservation")
    for key, meter in zip(keys, (STORM_METERS[0], METERS[0]), strict=True):
        disk[key] = replace(disk[key], meter=meter)
    cluster.start(0)
    cluster.pass_time(1)
    assert [disk[key].meter for key in keys] == [METERS[1], METERS[0]]
    assert [flow.state for flow in cluster.listed()] == [State.ACTIVE] * 2
    cluster.check()
    for flow in flows:
        cluster.release(flow)
    assert cluster.leftovers() == {}
