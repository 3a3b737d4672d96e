"""Builds the queues of this machine's switch ports, and keeps them as built."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

from topologies.errors import LabError
from topologies.ports import htb
from topologies.ports.netlink import read_trees
from topologies.ports.ovsdb import QosRows
from topologies.queues import PortQueues
from topologies.system import kernel, tools


@dataclass(frozen=True)
class QueueReconciler:
    """Holds no state, so one process can build and another repair."""

    ports: Mapping[str, PortQueues]
    """By interface name."""
    to_hosts: set[str]

    def build(self) -> None:
        """Takes the place of any queues that the ports have."""
        self._rebuild(self.ports, QosRows())

    def check(self) -> Counter[str]:
        """How many rows, qdiscs, classes and filters are wrong on each port. Runs one process."""
        return self._compare(QosRows())[0]

    def tune(self) -> Counter[str]:
        """As `check`. Also restores, in place, the settings that Open vSwitch has overwritten."""
        drift, commands = self._compare(QosRows())
        if commands:
            tools.tc(commands)
        return drift

    def repair(self) -> Counter[str]:
        """Returns what `check` found. A port that is not there is left for when it is."""
        # A reading is not atomic, and one that meets a change can show a fault that is none.
        if not (drift := self.tune()) or not (drift := drift & self.check()):
            return drift
        rows = QosRows()
        # Open vSwitch mends a tree in place when its row changes, which loses no packet.
        rows.assign({name: self.ports[name] for name in self._wrong_rows(rows)}, discard=True)
        if broken := self._compare(rows := QosRows())[0].keys() & drift.keys():
            self._rebuild(broken, rows)
        self.tune()
        return drift

    def _wrong_rows(self, rows: QosRows) -> list[str]:
        return [n for n, port in self.ports.items() if rows.has(n) and not rows.is_right(n, port)]

    def _compare(self, rows: QosRows) -> tuple[Counter[str], list[str]]:
        """The faults of each port, and the tc commands that tune the trees without any."""
        devices = {name: rows.devices[name] for name in self.ports if rows.has(name)}
        trees = read_trees([index for index, _ in devices.values()])
        wrong, commands = Counter(self._wrong_rows(rows)), list[str]()
        for name, (index, mtu) in devices.items():
            port, to_host = self.ports[name], name in self.to_hosts
            if faults := htb.faults(trees[index], port, to_host, mtu):
                wrong[name] += faults
            else:
                commands += htb.tuning(name, trees[index], port, to_host)
        return wrong, commands

    def _rebuild(self, names: Collection[str], rows: QosRows) -> None:
        if missing := [name for name in names if not rows.has(name)]:
            raise LabError(f"cannot build queues on {', '.join(missing)}: no such switch port")
        theirs = {name: rows.users_row(name) for name in names}
        # Open vSwitch remembers the tree that it made, until a port is without a row.
        if shaped := list(filter(rows.is_shaped, names)):
            rows.assign(dict.fromkeys(shaped))
            rows = QosRows()
        with suppress(LabError):  # most have no root left to delete
            tools.tc(f"qdisc del dev {name} root" for name in names)
        rows.assign({name: self.ports[name] for name in names}, noting=theirs)
        try:
            tools.tc(
                command
                for name in names
                for command in htb.completion(name, self.ports[name], name in self.to_hosts)
            )
        except LabError as error:
            raise LabError(
                f"{kernel.NO_QUEUES}: install your kernel's extra modules ({error})"
            ) from None
