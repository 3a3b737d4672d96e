"""Sets up the queues, fail mode, MTU and offloads of someone else's switches, and undoes it."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from topologies.errors import LabError
from topologies.model import Arc, Topology
from topologies.ports import fail_mode, offloads, shapers
from topologies.ports.bridges import Bridges, Interface, local_arcs, read_bridges
from topologies.ports.limits import Limits, read_limits
from topologies.ports.neighbours import Neighbour, find_neighbours
from topologies.ports.ovsdb import QosRows
from topologies.ports.reconciler import QueueReconciler
from topologies.ports.socket_buffers import widen_buffers
from topologies.queues import CORE_MTU, LABEL_BYTES, Port, PortQueues, Shaping
from topologies.system import tools
from topologies.units import format_rate

SET_FAIL_MODE = (
    "run `ovs-vsctl set-fail-mode BRIDGE secure`, "
    "or a switch drops its flows after 15 s without its broker"
)
_USUAL_MTU = 1500
_LEAST_BPS = 1000  # below this, the smallest queue's share is less than HTB can count


class PortSetup:
    """`say` is told of each thing that is corrected, and of each that cannot be."""

    def __init__(self, say: Callable[[str], None]) -> None:
        tools.require_root("setting up queues")
        self._say = say
        self._said: set[str] = set()
        self._reconciler = QueueReconciler({}, set())
        self._without_offload: set[tuple[str, str] | int] = set()  # hosts' links; ports
        self._topology: Topology | None = None
        self.bridges: Bridges = {}
        self.neighbours: dict[str, Neighbour] = {}
        self.unaddressed: dict[str, str] = {}
        self.limits: dict[str, Limits] = {}
        """The user's, also where our queues have taken their place."""
        self._to_restore: dict[str, Shaping] = {}
        self.look()

    def look(self) -> None:
        self.bridges = read_bridges()
        ports = {port.name: port for bridge in self.bridges.values() for port in bridge.values()}
        self.neighbours, self.unaddressed, unsupported = find_neighbours(ports)
        if tagged := [name for name, port in ports.items() if port.has_vlans]:
            unsupported.append(
                f"VLANs are not supported: the `tag` or `trunks` of {_some(tagged)} keeps no "
                "hosts apart"
            )
        for message in unsupported:
            self._once(message)
        self.limits = read_limits(self.limits)

    def fit(self, topology: Topology, ports: Iterable[Port]) -> Counter[int]:
        """Does only what is lacking. Returns the drift in queues that it had built, by index."""
        local = local_arcs(topology, self.bridges)
        if elsewhere := [s for s, dpid in topology.dpids.items() if dpid not in self.bridges]:
            self._once(
                f"not in this machine's Open vSwitch, so without queues: {_some(elsewhere)}. "
                f"There, {SET_FAIL_MODE}"
            )
        self._make_secure(topology)
        trunks = {a: port for a, port in local.items() if a[1] in topology.dpids}
        edges = {a: port for a, port in local.items() if a not in trunks}
        self._widen_links(trunks.values(), max((p.mtu for p in edges.values()), default=_USUAL_MTU))
        self._stop_host_offloads(edges)
        self._stop_coalescing(local.values())
        if userspace := [port.name for port in local.values() if port.userspace]:
            self._widen_buffers(userspace[0])

        wanted = {(port.switch, port.towards): port.shape for port in ports}
        shapes = {
            local[arc].name: shape
            for arc, shape in wanted.items()
            if arc in local
            and self._may_shape(local[arc].name, topology.limited_arcs[arc].capacity_bps)
        }
        if bare := [f"{a} -> {b}" for a, b in wanted if (a, b) not in local and a not in elsewhere]:
            self._once(
                f"a port that is missing or a patch port can have no queues, "
                f"so nothing is guaranteed on {_some(bare)}"
            )
        drift = self._keep_queues(shapes, {port.name for port in edges.values()})
        indexes = {port.name: port.ifindex for port in local.values()}
        return Counter({indexes[name]: count for name, count in drift.items()})

    def close(self) -> None:
        names, self._reconciler = set(self._reconciler.ports), QueueReconciler({}, set())
        try:
            self.limits = read_limits(self.limits)
            self._hand_back(names, sweep=True)
        finally:
            if self._topology:
                self._restore_fail_mode(self._topology)

    def _may_shape(self, name: str, capacity_bps: int) -> bool:
        limit_bps = self.limits.get(name, Limits()).sends_bps or capacity_bps
        if limit_bps < capacity_bps:
            self._once(
                f"{name} gets no queues, because they would raise its limit of "
                f"{format_rate(limit_bps)} to {format_rate(capacity_bps)}: remove the limit, or "
                "give the link that capacity"
            )
        elif capacity_bps < _LEAST_BPS:
            self._once(f"{name} gets no queues, because they need {format_rate(_LEAST_BPS)}")
        return _LEAST_BPS <= capacity_bps <= limit_bps

    def _keep_queues(self, shapes: dict[str, PortQueues], to_hosts: set[str]) -> Counter[str]:
        before = self._reconciler.ports
        self._hand_back(before.keys() - shapes.keys())
        self._reconciler = QueueReconciler(shapes, to_hosts)
        if not (drift := self._reconciler.tune()):
            return Counter()
        # A limit that was set since the last look must be learnt first, or it would be lost.
        limits, is_ours = read_limits(self.limits), QosRows().is_ours
        wrong = {n: shapes[n] for n in drift if limits.get(n) == self.limits.get(n)}
        if new := [n for n in wrong if before.get(n) != shapes[n] or not is_ours(n)]:
            QueueReconciler({name: shapes[name] for name in new}, to_hosts).build()
            self._tell_of_queues(new, to_hosts)
        return QueueReconciler(wrong, to_hosts).repair()

    def _make_secure(self, topology: Topology) -> None:
        self._topology = topology
        try:
            if changed := fail_mode.make_secure(topology):
                self._say(
                    f"set fail_mode=secure on {_some(changed)}, so that flows stay without a broker"
                )
        except LabError as error:
            self._once(f"cannot set the fail mode: {SET_FAIL_MODE} ({error})")

    def _restore_fail_mode(self, topology: Topology) -> None:
        restored, kept = fail_mode.restore(topology)
        if restored:
            self._say(f"restored the fail mode of {_some(restored)}")
        if kept:
            self._say(
                f"fail_mode=secure stays on {_some(kept)}, because the network may have a loop: "
                "`ovs-vsctl del-fail-mode BRIDGE` undoes it"
            )

    def _hand_back(self, names: set[str], sweep: bool = False) -> None:
        """With `sweep`, also the rows of ports that have gone: Open vSwitch never drops them."""
        if names or sweep:
            rows = QosRows()
            # If a signal interrupts this, `close` must still know what the ports had.
            for name in filter(rows.is_ours, names & self.limits.keys()):
                if shaping := self.limits[name].shaping:
                    self._to_restore[name] = shaping
            rows.hand_back(names)
            shapers.restore_shaping({n: it for n, it in self._to_restore.items() if rows.has(n)})
            self._to_restore.clear()

    def _tell_of_queues(self, names: list[str], to_hosts: set[str]) -> None:
        self._say(f"set up the queues of {_some(names)}")
        limits = {name: self.limits[name] for name in names if name in self.limits}
        shaped = {name: its.shaping for name, its in limits.items() if its.shaping}
        for what, ports in (
            ("tc or TCLink shaping", list(shaped)),
            ("Open vSwitch's QoS", [name for name, its in limits.items() if its.qos_bps]),
        ):
            if ports:
                self._say(f"{what} on {_some(ports)}: qoslab's queues replace it while qoslab runs")
        if any(shaping.delay_ms or shaping.loss for shaping in shaped.values()):
            self._once("netem's delay and loss guide routing, but are not emulated meanwhile")
        if any(
            (name in self.neighbours and self.neighbours[name].sends_bps) or its.policing_bps
            for name, its in limits.items()
            if name in to_hosts
        ):
            self._once(
                "what hosts send is also limited, without qoslab's queues: "
                "a host that floods its own link harms its own reserved flows"
            )

    def _widen_links(self, trunks: Iterable[Interface], hosts_mtu: int) -> None:
        mtu = max(CORE_MTU, hosts_mtu + LABEL_BYTES)
        narrow = [port.name for port in trunks if port.mtu < hosts_mtu + LABEL_BYTES]
        raised = [
            n for n in narrow if tools.succeeds("ip", "link", "set", "dev", n, "mtu", str(mtu))
        ]
        if raised:
            self._say(f"the MTU of {_some(raised)} was too small for a label: raised to {mtu}")
        if stuck := [name for name in narrow if name not in raised]:
            self._once(
                f"the MTU of {_some(stuck)} is too small for a label and cannot be raised: "
                f"lower the hosts' MTU by {LABEL_BYTES}"
            )

    def _stop_host_offloads(self, edges: Mapping[Arc, Interface]) -> None:
        stopped: dict[str, set[str]] = {}
        for (_, host), port in edges.items():
            unwanted = offloads.SEGMENTATION | (offloads.CHECKSUM if port.userspace else {})
            if neighbour := self.neighbours.get(port.name):
                if (link := (neighbour.netns, neighbour.host.mac)) in self._without_offload:
                    continue
                self._without_offload.add(link)
                with suppress(LabError):
                    stopped[host] = offloads.turn_off(
                        unwanted, neighbour.interface, neighbour.netns
                    )
                    continue
            self._once(
                f"if TCP stalls on {host}, run `ethtool -K INTERFACE tx off` there"
                if port.userspace
                else f"if {host} is a container or a virtual machine, its segmentation offload "
                "delays reserved flows: run `ethtool -K INTERFACE tx off` there"
            )
        for kind, harm in (
            (offloads.CHECKSUM, "checksum offload stalls TCP on this datapath"),
            (offloads.SEGMENTATION, "segmentation offload delays reserved flows"),
        ):
            if hosts := [host for host, were_on in stopped.items() if were_on & kind.keys()]:
                self._say(f"{harm}: turned off on {_some(hosts)}")

    def _stop_coalescing(self, ports: Iterable[Interface]) -> None:
        stopped, stuck = [], []
        for port in ports:
            if port.ifindex not in self._without_offload:
                self._without_offload.add(port.ifindex)
                try:
                    if offloads.turn_off(offloads.COALESCING, port.name):
                        stopped.append(port.name)
                except (LabError, OSError):
                    stuck.append(port.name)
        harm = "receive offload delays reserved flows"
        if stopped:
            self._say(f"{harm}: turned off on {_some(stopped)}")
        if stuck:
            self._say(f"{harm}: run `ethtool -K INTERFACE gro off lro off` for {_some(stuck)}")

    def _widen_buffers(self, interface: str) -> None:
        pidfile = Path(os.environ.get("OVS_RUNDIR", "/run/openvswitch"), "ovs-vswitchd.pid")
        with suppress(OSError, ValueError):
            widen_buffers(int(pidfile.read_text()), interface)
            return
        self._once(
            "cannot enlarge the userspace datapath's buffers, so a flood can make reserved flows "
            "lose packets: run ovs-vswitchd with --pidfile, on Linux 5.6 or later"
        )

    def _once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._say(message)


def _some(names: list[str]) -> str:
    return ", ".join(sorted(names)[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
