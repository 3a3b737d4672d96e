"""Open vSwitch's QoS and Queue rows. Ports of one shape share theirs.

A row of the user's stays in the database while ours has its place. It is noted in the port's own
row, so that it can be put back even after a crash.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from topologies.ports.bridges import list_rows, vsctl
from topologies.queues import PortQueues, Queue, lowest_bps

_TIMEOUT_S = 120
_MARK = "qoslab"
_NOTE = "qoslab-qos"
_COLUMNS = {
    "Interface": "name,ifindex,mtu,ingress_policing_rate",
    "Port": "name,qos,external_ids",
    "QoS": "_uuid,external_ids,type,other_config,queues",
    "Queue": "_uuid,external_ids,other_config,dscp",
}


class QosRows:
    """The database at one moment, read by one process."""

    def __init__(self) -> None:
        interfaces, ports, qos, queues = (
            [[_plain(cell) for cell in row] for row in rows]
            for rows in list_rows(_COLUMNS, _TIMEOUT_S)
        )
        self.devices: dict[str, tuple[int, int]] = {
            name: (index, mtu) for name, index, mtu, _ in interfaces if index and mtu
        }
        """The index and MTU of each interface that exists."""
        self.policing_bps: dict[str, int] = {name: 1000 * kbps for name, *_, kbps in interfaces}
        self._qos_of: dict[str, str | None] = {name: row for name, row, _ in ports}
        self._noted: dict[str, str | None] = {name: ids.get(_NOTE) for name, _, ids in ports}
        self._ours = {uuid for uuid, ids, *_ in qos + queues if _MARK in ids}
        self._queues = {uuid: (config, dscp) for uuid, _, config, dscp in queues}
        self._members = {uuid: set(members.values()) for uuid, *_, members in qos}
        self._settings = {
            uuid: (kind, config, {n: self._queues[queue] for n, queue in members.items()})
            for uuid, _, kind, config, members in qos
            if uuid in self._ours
        }
        # Only queue 0 gets packets that no rule of the user's has sent elsewhere.
        self._users_limits_bps = {
            uuid: lowest_bps(
                _max_bps(config), _max_bps(self._queues[members[0]][0]) if 0 in members else None
            )
            for uuid, _, _, config, members in qos
            if uuid not in self._ours
        }

    def has(self, interface: str) -> bool:
        return interface in self._qos_of and interface in self.devices

    def is_shaped(self, interface: str) -> bool:
        return self._qos_of[interface] is not None

    def is_ours(self, interface: str) -> bool:
        return self._qos_of.get(interface) in self._ours

    def is_right(self, interface: str, port: PortQueues) -> bool:
        return self._settings.get(self._qos_of[interface] or "") == _settings(port)

    def users_row(self, interface: str) -> str | None:
        """The one that the port has, or had before it got ours."""
        row = (self._noted if self.is_ours(interface) else self._qos_of)[interface]
        return row if row in self._users_limits_bps else None

    def users_limit_bps(self, interface: str) -> int | None:
        return self._users_limits_bps.get(self.users_row(interface))

    def hand_back(self, interfaces: Iterable[str]) -> None:
        """Takes our rows off these ports, and puts the user's back."""
        theirs = {name: self.users_row(name) for name in interfaces if self.is_ours(name)}
        self.assign(dict.fromkeys(theirs), noting=dict.fromkeys(theirs))
        # In a second step, or Open vSwitch would adapt our tree and leave parts of it behind.
        _vsctl(f"set Port {name} qos={row}" for name, row in theirs.items() if row)

    def assign(
        self,
        ports: Mapping[str, PortQueues | None],
        discard: bool = False,
        noting: Mapping[str, str | None] | None = None,
    ) -> None:
        """One transaction, which also destroys our rows that it leaves unused: nothing else would.

        With `discard`, the same goes for the rows that it displaces, whoever made them.
        `noting` has the `users_row` that each port is to remember.
        """
        commands: list[str] = []
        rows: dict[PortQueues | None, str] = {None: "[]"}
        for interface, port in ports.items():
            if port and port not in rows:
                wanted, new = _settings(port), f"@s{len(rows)}"
                rows[port] = next((u for u, has in self._settings.items() if has == wanted), new)
                if rows[port] == new:
                    commands += _create(new, port)
            commands.append(f"set Port {interface} qos={rows[port]}")
        for interface, row in (noting or {}).items():
            commands.append(f"remove Port {interface} external_ids {_NOTE}")
            if row:
                commands.append(f"set Port {interface} external_ids:{_NOTE}={row}")
        displaced = {self._qos_of[interface] for interface in ports if discard}
        used = {qos for name, qos in self._qos_of.items() if name not in ports} | {*rows.values()}
        unused = (self._members.keys() & (self._ours | displaced)) - used
        loose = self._queues.keys() & self._ours.union(*(self._members[qos] for qos in unused))
        loose = loose.difference(*(self._members[qos] for qos in self._members.keys() - unused))
        commands += [f"destroy QoS {uuid}" for uuid in unused]
        commands += [f"destroy Queue {uuid}" for uuid in loose]
        _vsctl(commands)


def _vsctl(commands: Iterable[str]) -> None:
    vsctl(map(str.split, commands), _TIMEOUT_S)


def _plain(cell: Any) -> Any:
    """No column read here holds a set of more than one, and OVSDB writes that as its member."""
    if not isinstance(cell, list):
        return cell
    kind, value = cell
    return {key: _plain(item) for key, item in value} if kind == "map" else value or None


def _max_bps(config: Mapping[str, str]) -> int | None:
    """Open vSwitch reads the digits at the start, and ignores the rest."""
    digits = re.match(r"\s*\+?([0-9]{1,20})", config.get("max-rate", ""))
    return int(digits[1]) if digits else None


def _config(queue: Queue) -> dict[str, str]:
    config = {"min-rate": queue.min_bps, "max-rate": queue.max_bps, "priority": queue.priority}
    return {key: str(value) for key, value in config.items()}


def _settings(port: PortQueues) -> object:
    queues = {queue.number: (_config(queue), None) for queue in port.queues}
    return "linux-htb", {"max-rate": str(port.rate_bps)}, queues


def _create(qos: str, port: PortQueues) -> Iterator[str]:
    mark = f"external_ids:{_MARK}=true"
    for queue in port.queues:
        config = " ".join(f"other_config:{key}={value}" for key, value in _config(queue).items())
        name = f"external_ids:name={queue.name}"
        yield f"--id={qos}q{queue.number} create Queue {mark} {name} {config}"
    queues = " ".join(f"queues:{queue.number}={qos}q{queue.number}" for queue in port.queues)
    rate = f"other_config:max-rate={port.rate_bps}"
    yield f"--id={qos} create QoS {mark} type=linux-htb {rate} {queues}"
