"""Today's brokers are started on the stores that a release wrote."""

import json
import re
from contextlib import ExitStack

import pytest

from controller.pipeline.label_allocation import STORM_METERS
from tests.released.network import STORES, Network, running_etcd


def with_keys_of(recorded, found):
    """`found`, less the fields that were added since."""
    return {
        name: {key: item[key] for key in recorded.get(name, item) if key in item}
        for name, item in found.items()
    }


def as_released(entries):
    """An ingress rule has since come to match its host's MAC address, and to set the TTL."""
    added = r"eth_dst=[0-9a-f:]{17},| SetMplsTtl\(mpls_ttl=64\)"
    return sorted(re.sub(added, "", entry) for entry in entries)


def assert_empty(network):
    state = network.state()
    assert state["reservations"] == {}
    assert state["tenant"] == {"sees": [], "quota_left_bps": None}
    for name, link in state["links"].items():
        assert (link["booked_bps"], link["available_bps"]) == (0, link["reservable_bps"]), name
    others = [entry.split() for entry in network.switches.entries() if " flow " not in entry]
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
            assert as_released(network.release_all()) == recorded["entries"]
            assert_empty(network)
            left = network.switches.entries()

        with Network(release, store, etcd_port) as network:  # with new, empty switches
            assert_empty(network)
            assert network.switches.entries() == left
