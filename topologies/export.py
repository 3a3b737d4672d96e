"""Writes a topology in our YAML, which reads back as the same topology."""

import sys
from decimal import Decimal

import yaml

from topologies.formats.budgets import SINCE_VERSION
from topologies.formats.native import INTERFACES_SINCE_VERSION
from topologies.model import Host, Link, Topology
from topologies.subnets import DEFAULT_ROUTE
from topologies.units import format_rate


def to_yaml(topology: Topology) -> str:
    """What was assumed comes first, as comments. The version is the lowest that can hold it."""
    head = {
        "version": _lowest_version(topology),
        "name": topology.name,
        "reservable": _percent(topology.reservable),
        "queues": topology.queues,
    }
    lists: dict[str, list[dict[str, object]]] = {
        "switches": _switches(topology),
        "links": [_link(link) for link in topology.links],
        "hosts": [_host(host) for host in topology.hosts],
        "demands": [
            {"src": d.src, "dst": d.dst, "rate": _rate(d.rate_bps)} for d in topology.demands
        ],
    }
    lines = [*(f"# {note}\n" for note in topology.notes), _dump(head, one_line=False)]
    if topology.budgets_ms:
        lines.append(f"budgets: {_dump([*map(_ms, topology.budgets_ms)], one_line=True)}")
    for key, items in lists.items():
        if items:
            given = ({k: v for k, v in item.items() if v} for item in items)
            lines += [f"{key}:\n", *(f"  - {_dump(item, one_line=True)}" for item in given)]
    return "".join(lines)


def _lowest_version(topology: Topology) -> int:
    if any(host.interface for host in topology.hosts):
        return INTERFACES_SINCE_VERSION
    asymmetric = any(link.reverse_bps for link in topology.limited_links)
    return SINCE_VERSION if topology.sets_budgets or topology.is_routed or asymmetric else 1


def _dump(value: object, one_line: bool) -> str:
    return yaml.safe_dump(
        value, default_flow_style=one_line, sort_keys=False, allow_unicode=True, width=sys.maxsize
    )


def _switches(topology: Topology) -> list[dict[str, object]]:
    places = {place.switch: [place.longitude, place.latitude] for place in topology.places}
    return [
        {"name": name, "dpid": topology.given_dpids and _dpid(dpid), "place": places.get(name)}
        for name, dpid in topology.dpids.items()
    ]


def _link(link: Link) -> dict[str, object]:
    return {
        "ends": list(link.ends),
        "capacity": _rates(link.capacity_bps, link.reverse_bps),
        "delay": link.delay_ms and _ms(link.delay_ms),
        "loss": link.loss and _percent(link.loss),
        "area": link.area,
        "buffer": link.buffer_ms is not None and _ms(link.buffer_ms),
        "ports": list(link.ports or ()),
        "budgets": [*map(_ms, link.budgets_ms)],
    }


def _host(host: Host) -> dict[str, object]:
    gateway = next((route.via for route in host.routes if route.to == DEFAULT_ROUTE), None)
    routes = [route for route in host.routes if not gateway or route.to != DEFAULT_ROUTE]
    return {
        "name": host.name,
        "switch": host.switch,
        "ip": host.ip if host.prefix is None else f"{host.ip}/{host.prefix}",
        "mac": host.given_mac,
        "port": host.port,
        "interface": host.interface,
        "capacity": host.capacity_bps and _rates(host.capacity_bps, host.reverse_bps),
        "trust_dscp": host.trust_dscp,
        "node": host.node,
        "router": host.router,
        "more_ips": list(host.more_ips),
        "gateway": gateway,
        "routes": [{"to": r.to, "via": r.via} if r.via else {"to": r.to} for r in routes],
    }


def _dpid(dpid: int) -> int | str:
    return dpid if dpid < 2**16 else f"{dpid:#018x}"


def _rates(capacity_bps: int, reverse_bps: int | None) -> str | list[str]:
    return [_rate(capacity_bps), _rate(reverse_bps)] if reverse_bps else _rate(capacity_bps)


def _rate(rate_bps: int) -> str:
    return format_rate(rate_bps).replace(" bit/s", "bps").replace(" ", "").removesuffix("bit/s")


def _ms(time_ms: float) -> str:
    return f"{Decimal(repr(time_ms)).normalize():f}ms"


def _percent(share: float) -> str:
    return f"{(Decimal(repr(share)) * 100).normalize():f}%"
