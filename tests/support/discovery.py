"""Cables a network that is being learnt, and changes it under its reservations."""

from controller.discovery.carry_over import carry_over
from controller.discovery.port_map import PortId
from tests.support.cluster import Cluster


def plug(port_map, a, b):
    port_map.heard(PortId(*a), PortId(*b))
    port_map.heard(PortId(*b), PortId(*a))


def changed(cluster, topology, writes_done=None):
    """The cluster after a restart on another topology."""
    after, disk = Cluster(topology), cluster.disks[0]
    for stop in (writes_done, None):
        for write in carry_over(list(disk.values()), topology)[:stop]:
            key = type(write.record).__name__, write.record.id
            disk.update({key: write.record}) if write.keep else disk.pop(key)
    after.crash(0)
    after.disks[0] = disk
    after.start(0)
    after.pass_time(3)
    after.check()
    return after
