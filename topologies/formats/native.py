"""The native topology format, in YAML or JSON."""

from collections.abc import Collection
from itertools import count
from pathlib import Path

from msgspec.structs import replace

from topologies.errors import same_host_message, suggest
from topologies.files.document import Value, check_version, read_document
from topologies.files.text import folded
from topologies.formats.budgets import SINCE_VERSION, read_budgets
from topologies.model import (
    MAX_AREAS,
    MAX_NAME,
    Arc,
    Demand,
    Host,
    IpRoute,
    Link,
    Place,
    Topology,
    default_hosts,
)
from topologies.sketch.addresses import (
    MAX_PORT,
    fill_in_ips,
    parse_dpid,
    parse_interface,
    parse_ip,
    parse_mac,
    parse_prefix,
    parse_subnet,
)
from topologies.sketch.geography import on_earth
from topologies.sketch.quantities import parse_number
from topologies.subnets import DEFAULT_ROUTE, complete_addressing
from topologies.units import parse_ms, parse_rate, parse_share

FORMAT_VERSION = 3
INTERFACES_SINCE_VERSION = 3
_ROUTING_KEYS = "gateway", "routes", "more_ips", "node", "router"

Fields = dict[str, Value]
Written = dict[Arc | None, Value]


class _Claims:
    """Ports, addresses and datapath ids, each of which can be given out once."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self.newer: list[Value] = []
        """What was read that version 1 does not have."""
        self.interfaces: list[Value] = []

    def claim(self, value: Value, what: str) -> None:
        if what in self._taken:
            raise value.error(f"{what} is given twice: change one")
        self._taken.add(what)

    def port(self, value: Value, switch: str) -> int:
        port = value.integer(1, MAX_PORT)
        self.claim(value, f"port {port} of {switch}")
        return port

    def interface(self, value: Value, machine: str) -> str:
        name = value.parse(parse_interface)
        self.claim(value, f"interface {name} of {machine}")
        self.interfaces.append(value)
        return name


def read_native(path: Path) -> tuple[Topology, Written]:
    """Also returns where its budgets are, for `check_budgets` once the capacities are final."""
    document = read_document(path, FORMAT_VERSION)
    keys = "version", "name", "reservable", "queues", "switches", "links", "hosts", "demands"
    fields = document.fields([], [*keys, "budgets"])
    if "links" not in fields and "switches" not in fields:
        raise document.error("'links' is missing: add it")

    claims = _Claims()
    declared = _switches(fields["switches"]) if "switches" in fields else {}
    budgets: Written = {None: fields["budgets"]} if "budgets" in fields else {}
    links = _links(fields["links"], declared, claims, budgets) if "links" in fields else []
    switches = dict.fromkeys(declared or (end for link in links for end in link.ends))
    if not switches:
        raise fields.get("links", document).error("the network is empty: add a link")

    if "hosts" in fields:
        hosts, notes = complete_addressing(_hosts(fields["hosts"], switches, claims))
    else:
        hosts = default_hosts(list(switches))
        notes = ["no hosts are listed: each switch has one"]
    check_version(fields.get("version"), INTERFACES_SINCE_VERSION, claims.interfaces)
    check_version(fields.get("version"), SINCE_VERSION, [*budgets.values(), *claims.newer])
    if "reservable" in fields:
        reservable = fields["reservable"].parse(parse_share)
    else:
        reservable = 0.9
        notes.append("`reservable` is not given: 90% of each link can be reserved")
    topology = Topology(
        name=_name(fields["name"]) if "name" in fields else path.stem,
        switches=tuple(switches),
        links=tuple(links),
        hosts=tuple(hosts),
        reservable=reservable,
        notes=tuple(notes),
        queues=fields["queues"].choice(["priority", "wrr"]) if "queues" in fields else "priority",
        given_dpids=_dpids(declared, claims),
        places=tuple(
            _place(name, given["place"]) for name, given in declared.items() if "place" in given
        ),
        budgets_ms=read_budgets(fields["budgets"]) if "budgets" in fields else (),
    )
    demands = fields["demands"].items() if "demands" in fields else []
    return replace(topology, demands=tuple(_demand(d, topology) for d in demands)), budgets


def _name(value: Value) -> str:
    name = value.text()
    if not name or len(name) > MAX_NAME or not name.isprintable():
        raise value.error(
            f"a name is 1 to {MAX_NAME} printable characters, not {name[:MAX_NAME]!r}"
        )
    return name


def _switches(value: Value) -> dict[str, Fields]:
    switches: dict[str, Fields] = {}
    for item in value.items():
        fields = item.fields(["name"], ["dpid", "place"]) if item.is_mapping else {"name": item}
        if (name := _name(fields["name"])) in switches:
            raise item.error(f"switch {name!r} is listed twice: remove or rename one")
        switches[name] = fields
    return switches


def _dpids(switches: dict[str, Fields], claims: _Claims) -> tuple[int, ...]:
    """A switch with none gets the lowest that is free."""
    given = {name: f["dpid"].parse(parse_dpid) for name, f in switches.items() if "dpid" in f}
    for name, dpid in given.items():
        claims.claim(switches[name]["dpid"], f"datapath id {dpid:#x}")
    taken = set(given.values())
    free = (dpid for dpid in count(1) if dpid not in taken)
    return tuple(given.get(name) or next(free) for name in switches) if given else ()


def _place(switch: str, value: Value) -> Place:
    degrees = [float(item.parse(parse_number)) for item in value.items()]
    if len(degrees) != 2 or not on_earth(*degrees):
        raise value.error("give the longitude and the latitude in degrees, like [-74.0, 40.7]")
    return Place(switch, *degrees)


def _switch(value: Value, known: Collection[str]) -> str:
    name = _name(value)
    if known and name not in known:
        raise value.error(f"unknown switch {name!r}: {suggest(name, known)}")
    return name


def _links(
    value: Value, declared: Collection[str], claims: _Claims, budgets: Written
) -> list[Link]:
    links: dict[frozenset[str], Link] = {}
    areas, spellings = {0}, dict[str, str]()
    for item in value.items():
        optional = "delay", "loss", "area", "buffer", "ports", "budgets"
        fields = item.fields(["ends", "capacity"], optional)
        ends = [_switch(end, declared) for end in fields["ends"].items()]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise fields["ends"].error("a link joins two different switches: write [A, B]")
        for end in () if declared else ends:
            if (first := spellings.setdefault(folded(end), end)) != end:
                raise fields["ends"].error(
                    f"{end!r} and {first!r} differ only in letter case or spacing: "
                    "spell them alike, or list both under `switches`"
                )
        if frozenset(ends) in links:
            raise item.error(
                f"{ends[0]} and {ends[1]} are joined twice: a link runs both ways, "
                "so keep one and give it the whole capacity"
            )
        capacity_bps, reverse_bps = _capacities(fields["capacity"], claims)
        link = links[frozenset(ends)] = Link(
            ends=(ends[0], ends[1]),
            capacity_bps=capacity_bps,
            reverse_bps=reverse_bps,
            delay_ms=fields["delay"].parse(parse_ms) if "delay" in fields else 0.0,
            loss=fields["loss"].parse(parse_share) if "loss" in fields else 0.0,
            area=fields["area"].integer(0, 2**32 - 1) if "area" in fields else 0,
            buffer_ms=fields["buffer"].parse(parse_ms) if "buffer" in fields else None,
            ports=_ports(fields["ports"], ends, claims) if "ports" in fields else None,
            budgets_ms=read_budgets(fields["budgets"]) if "budgets" in fields else (),
        )
        if link.budgets_ms:
            budgets[link.ends] = fields["budgets"]
        areas.add(link.area)
        if len(areas) > MAX_AREAS:
            raise item.error(f"a network has at most {MAX_AREAS} areas: merge some")
    return list(links.values())


def _capacities(value: Value, claims: _Claims) -> tuple[int, int | None]:
    """The second is that of the reverse direction, if it differs."""
    if not value.is_list:
        return value.parse(parse_rate), None
    claims.newer.append(value)
    if len(rates := [item.parse(parse_rate) for item in value.items()]) != 2:
        raise value.error("give one rate, or one for each direction, like [8M, 1M]")
    return rates[0], rates[1] if rates[1] != rates[0] else None


def _ports(value: Value, ends: list[str], claims: _Claims) -> tuple[int, int]:
    if len(items := value.items()) != 2:
        raise value.error("give the port at each end, in the order of `ends`: write [1, 2]")
    return claims.port(items[0], ends[0]), claims.port(items[1], ends[1])


def _hosts(value: Value, switches: Collection[str], claims: _Claims) -> list[Host]:
    optional = "capacity", "trust_dscp", "ip", "mac", "port", "interface", *_ROUTING_KEYS
    listed = [item.fields(["name", "switch"], optional) for item in value.items()]
    if not listed:
        raise value.error(
            "no host is listed: add some, or leave out `hosts` to get one on each switch"
        )
    ips = fill_in_ips([f["ip"].parse(parse_ip) if "ip" in f else None for f in listed])
    hosts, taken = list[Host](), set(switches)
    for fields, ip in zip(listed, ips, strict=True):
        if (name := _name(fields["name"])) in taken:
            raise fields["name"].error(f"{name!r} already names a host or switch: rename one")
        taken.add(name)
        switch = _switch(fields["switch"], switches)
        rates = _capacities(fields["capacity"], claims) if "capacity" in fields else (None, None)
        host = Host(
            name,
            switch,
            ip,
            capacity_bps=rates[0],
            reverse_bps=rates[1],
            trust_dscp="trust_dscp" in fields and fields["trust_dscp"].boolean(),
            port=claims.port(fields["port"], switch) if "port" in fields else None,
            given_mac=fields["mac"].parse(parse_mac) if "mac" in fields else None,
        )
        claims.claim(fields.get("ip", fields["name"]), f"address {host.ip}")
        claims.claim(fields.get("mac", fields["name"]), f"address {host.mac}")
        host = _with_routing(host, fields, hosts, claims)
        if "interface" in fields:
            host = replace(host, interface=claims.interface(fields["interface"], host.machine))
        hosts.append(host)
    return hosts


def _with_routing(host: Host, fields: Fields, before: list[Host], claims: _Claims) -> Host:
    host = replace(host, prefix=fields["ip"].parse(parse_prefix) if "ip" in fields else None)
    if not (given := [fields[key] for key in _ROUTING_KEYS if key in fields]):
        return host
    claims.newer += given
    if host.prefix is None:
        raise given[0].error("this needs the host's subnet: write its `ip` like 10.1.0.10/24")
    more_ips = []
    for item in fields["more_ips"].items() if "more_ips" in fields else ():
        claims.claim(item, f"address {(ip := item.parse(parse_ip))}")
        more_ips.append(f"{ip}/{item.parse(parse_prefix) or host.prefix}")
    routes = {}
    for item in fields["routes"].items() if "routes" in fields else ():
        route = item.fields(["to"], ["via"])
        if (to := route["to"].parse(parse_subnet)) in routes:
            raise item.error(f"the route to {to} is given twice: remove one")
        routes[to] = _next_hop(route["via"], host) if "via" in route else None
    if "gateway" in fields:
        if DEFAULT_ROUTE in routes:
            raise fields["gateway"].error("`routes` has a default route too: remove one")
        routes[DEFAULT_ROUTE] = _next_hop(fields["gateway"], host)
    node = _name(fields["node"]) if "node" in fields else None
    if node and node not in (machines := {other.machine for other in before}):
        raise fields["node"].error(
            f"{node!r} is not the first link of a host that is listed above: "
            f"{suggest(node, machines) if machines else 'list that first'}"
        )
    return replace(
        host,
        routes=tuple(IpRoute(*route) for route in routes.items()),
        more_ips=tuple(more_ips),
        node=node,
        router="router" in fields and fields["router"].boolean(),
    )


def _next_hop(value: Value, host: Host) -> str:
    if (ip := value.parse(parse_ip)) == host.ip:
        raise value.error(f"{ip} is the host's own address: give that of its router or gateway")
    return ip


def _demand(value: Value, topology: Topology) -> Demand:
    fields = value.fields(["src", "dst", "rate"])
    src, dst = (fields[end].parse(topology.host).name for end in ("src", "dst"))
    if src == dst:
        raise value.error(same_host_message(src))
    return Demand(src, dst, fields["rate"].parse(parse_rate))
