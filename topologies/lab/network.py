"""Builds a topology in Mininet."""

import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
from mininet.link import Link as VethLink
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from topologies.lab.prompt import Prompt
from topologies.lab.spec import LAB_QUEUES, LabSpec
from topologies.model import Host, IpRoute, Link
from topologies.ports import offloads
from topologies.ports.reconciler import QueueReconciler
from topologies.queues import CORE_MTU
from topologies.subnets import MININET_PREFIX, Subnets
from topologies.system import linux, tools

_IPV4 = Path("/proc/sys/net/ipv4")
_PATIENCE = "--timeout=20"
_NOT_FOR_NODES = {"lo", "net", "probe"} | {
    name.removeprefix("do_") for name in dir(Prompt) if name.startswith("do_")
}


class _Controller(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Mininet would telnet to it. The switches keep trying by themselves."""


class _Cable(VethLink):  # type: ignore[misc]
    """A link with netem in its middle, apart from the queues that Open vSwitch owns at its ends."""

    def __init__(self, *args: Any, link: Link, number: int, **kwargs: Any) -> None:
        self._link, self._middle = link, (f"cable{number}-a", f"cable{number}-b")
        super().__init__(*args, **kwargs)

    def makeIntfPair(self, a: str, b: str, *_: object, **__: object) -> None:
        netem = f"netem delay {self._link.delay_ms:f}ms loss {self._link.loss:%} limit 100000"
        pairs = [
            f"link add name {inner} mtu {CORE_MTU} up type veth peer name {end}\n"
            for inner, end in zip(self._middle, (a, b), strict=True)
        ]
        tools.run("ip", "-batch", "-", stdin="".join(pairs))
        joints = [
            f"qdisc add dev {far} root {netem}\nqdisc add dev {near} ingress\n"
            f"filter add dev {near} parent ffff: protocol all u32 match u32 0 0 "
            f"action mirred egress redirect dev {far}\n"
            for near, far in (self._middle, self._middle[::-1])
        ]
        tools.run("tc", "-batch", "-", stdin="".join(joints))


def has_netem() -> bool:
    found = tools.succeeds("tc", "qdisc", "add", "dev", "lo", "root", "netem")
    if found:
        tools.run("tc", "qdisc", "del", "dev", "lo", "root")
    return found


def short_names(
    names: Sequence[str], prefix: str, taken: Sequence[str] = (), longest: int = 7
) -> dict[str, str]:
    """The user's own names if all suit a shell and an interface, else numbered ones."""
    if all(
        re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", name) and len(name) <= longest for name in names
    ) and (_NOT_FOR_NODES.union(taken).isdisjoint(names)):
        return {name: name for name in names}
    while any(re.fullmatch(rf"{prefix}[0-9]+", name) for name in taken):
        prefix += prefix[0]
    return {name: f"{prefix}{number}" for number, name in enumerate(names, 1)}


class Network:
    def __init__(self, spec: LabSpec, datapath: str, netem: bool) -> None:
        self._topology = topology = spec.topology
        self._openflow = spec.controllers.openflow
        # An interface is called NAME-ethPORT, in at most 15 characters.
        last_port = max((n for ports in topology.ports.values() for n in ports.values()), default=0)
        self.nodes = short_names(topology.switches, "s", longest=7 if last_port < 10_000 else 6)
        hosts = [host.name for host in topology.hosts if not host.node]
        self.nodes |= short_names(hosts, "h", list(self.nodes.values()))
        self.nodes |= {host.name: self.nodes[host.node] for host in topology.hosts if host.node}
        _silence_ipv6()
        Mininet.inited = True  # its set-up would raise limits for the whole machine
        self.mininet = net = Mininet(build=False, controller=None, switch=OVSSwitch)
        for switch, dpid in topology.dpids.items():
            net.addSwitch(self.nodes[switch], dpid=f"{dpid:016x}", datapath=datapath, batch=True)
        several_networks = len({host.ip.partition(".")[0] for host in topology.hosts}) > 1
        on_link = several_networks and not topology.is_routed
        devices = {host: self._add_host(host, on_link) for host in topology.hosts}
        for number, link in enumerate(topology.links):
            a, b = link.ends
            impaired = netem and (link.delay_ms or link.loss)
            cable = {"cls": _Cable, "link": link, "number": number} if impaired else {}
            ports = {"port1": topology.ports[a][b], "port2": topology.ports[b][a]}
            net.addLink(self.nodes[a], self.nodes[b], **ports, **cable)
        self._set_links(topology.links, f"mtu {CORE_MTU}")
        net.build()
        if topology.is_routed:
            self._set_routes(devices)
        self._start_switches(spec)
        interfaces = {self.interface(port.switch, port.towards): port.shape for port in spec.ports}
        self.queues = QueueReconciler(
            interfaces, {self.interface(h.switch, h.name) for h in topology.hosts}
        )
        self.queues.build()
        LAB_QUEUES.write_bytes(msgspec.json.encode(self.queues))

    def _add_host(self, host: Host, on_link: bool) -> str:
        """Returns the name of its interface. With `on_link`, every address is a neighbour's."""
        net, name = self.mininet, self.nodes[host.name]
        address = f"{host.ip}/{MININET_PREFIX if host.prefix is None else host.prefix}"
        device = host.interface or self._free_interface(host)
        if not host.node:
            route = f"dev {device}" if on_link else None
            node = net.addHost(name, ip=address, mac=host.mac, defaultRoute=route)
            with linux.in_network_of(node.pid):
                _silence_ipv6()
        further = {"addr1": host.mac, "params1": {"ip": address}} if host.node else {}
        ports = {
            "port1": len(net[name].intfs),
            "port2": self._topology.ports[host.switch][host.name],
        }
        net.addLink(name, self.nodes[host.switch], intfName1=device, **ports, **further)
        with linux.in_network_of(net[name].pid):
            offloads.turn_off(offloads.CHECKSUM | offloads.SEGMENTATION, device)
        return device

    def _free_interface(self, host: Host) -> str:
        name = self.nodes[host.name]
        made = self.mininet[name].intfNames() if host.node else []
        given = [other.interface for other in self._topology.hosts if other.machine == host.machine]
        usual = (f"{name}-eth{number}" for number in count(len(made)))
        return next(device for device in usual if device not in made + given)

    def _set_routes(self, devices: dict[Host, str]) -> None:
        routers = Subnets(self._topology).routers
        # Each goes in front of its equals, and the first link must win, as `Subnets` expects.
        connected = [(host, IpRoute(str(host.subnet))) for host in devices if host.prefix != 32]
        listed = [(host, route) for host in devices for route in host.routes]
        scripts = {host.machine: "" for host in devices}
        for host, device in devices.items():
            scripts[host.machine] += "".join(f"addr add {a} dev {device}\n" for a in host.more_ips)
        for host, route in reversed(listed + connected):
            way = f"via {route.via} onlink" if route.via else f"src {host.ip}"
            scripts[host.machine] += f"route prepend {route.to} dev {devices[host]} {way}\n"
        for host, device in devices.items():
            with linux.in_network_of(self.pid_of(host.name)):
                if not host.node:
                    tools.run("ip", "-batch", "-", stdin=scripts[host.name])
                    (_IPV4 / "ip_forward").write_text(str(int(host.name in routers)))
                for scope in ("all", device):  # an answer may come back by another link
                    (_IPV4 / "conf" / scope / "rp_filter").write_text("0")

    def interface(self, switch: str, towards: str) -> str:
        return f"{self.nodes[switch]}-eth{self._topology.ports[switch][towards]}"

    def pid_of(self, host: str) -> int:
        return int(self.mininet[self.nodes[host]].pid)

    def set_link(self, link: Link, up: bool) -> None:
        self._set_links([link], "up" if up else "down")

    def set_switch(self, switch: str, up: bool) -> None:
        """As a power cut would: its links go down, and it comes back with empty tables."""
        bridge, areas = self.nodes[switch], self._topology.areas_of[switch]
        self._set_links(
            [k for k in self._topology.links if switch in k.ends], "up" if up else "down"
        )
        if up:
            targets = ["tcp:{}:{}".format(*self._openflow[area]) for area in areas]
            tools.run("ovs-vsctl", _PATIENCE, "set-controller", bridge, *targets)
        else:
            tools.run("ovs-vsctl", _PATIENCE, "del-controller", bridge)
            for table in ("flows", "groups", "meters"):
                tools.run("ovs-ofctl", _PATIENCE, "-O", "OpenFlow13", f"del-{table}", bridge)

    def _set_links(self, links: Sequence[Link], setting: str) -> None:
        script = [f"link set dev {self.interface(*a)} {setting}\n" for x in links for a in x.arcs]
        tools.run("ip", "-batch", "-", stdin="".join(script))

    def _start_switches(self, spec: LabSpec) -> None:
        """Each connects to the broker of every area that it touches, and to no other."""
        controllers = {
            area: _Controller(f"_area{area}", ip=address, port=port)
            for area, (address, port) in spec.controllers.openflow.items()
        }
        for switch, areas in self._topology.areas_of.items():
            self.mininet[self.nodes[switch]].start([controllers[area] for area in areas])
        OVSSwitch.batchStartup(self.mininet.switches, lambda line, **_: tools.run("sh", "-c", line))


def _silence_ipv6() -> None:
    """For this network namespace only. Its chatter would show in every capture and counter."""
    for scope in ("all", "default"):
        setting = Path(f"/proc/sys/net/ipv6/conf/{scope}/disable_ipv6")
        if setting.exists():
            setting.write_text("1")
