from msgspec.structs import replace

from controller.brokers.settings import Settings
from controller.runtime.deployment import Deployment
from topologies.reader import load_topology


def test_other_cabling_or_queues_part_brokers_but_keep_their_stores():
    ring = load_topology("ring:3")
    plans = [
        Deployment(topology, settings, "", {}, {})
        for topology, settings in [
            (ring, Settings()),
            (ring, Settings(queues="wrr")),
            (replace(ring, given_dpids=(3, 2, 1)), Settings()),
            (
                replace(ring, links=(replace(ring.links[0], ports=(8, 9)), *ring.links[1:])),
                Settings(),
            ),
        ]
    ]
    assert len({plan.agreement for plan in plans}) == len(plans)
    assert len({plan.network for plan in plans}) == 1
