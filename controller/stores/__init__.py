"""Where a broker keeps its records: SQLite, or etcd if it has standbys."""

from collections.abc import Sequence
from typing import Protocol

from controller.brokers.effects import Write
from controller.brokers.records import Record
from topologies.errors import QoslabError

BAD_ETCD_URL = "--store: write it like etcd://one:2379,two:2379,three:2379/qoslab"
ANOTHER_IDENTITY = "it was written for another topology, area or policy"


class StoreError(QoslabError):
    pass


class DeposedError(StoreError):
    """Another broker may lead this area now."""


def check_format(store: object, version: int, latest: int) -> None:
    if version > latest:
        raise StoreError(
            f"{store}: cannot be used: its format is version {version}, not {latest}, so a newer "
            "qoslab wrote it. Upgrade qoslab, or restore a backup that this version wrote"
        )


class Store(Protocol):
    epoch: int
    """Counts the starts of this area's brokers."""
    term: int
    """Higher than that of every earlier leader. Zero where there can be no other."""

    def load(self) -> list[Record]: ...

    def write(self, writes: Sequence[Write]) -> None:
        """Durable when it returns. If it fails, some first part of them may be."""

    def confirm(self) -> None:
        """Returns once it is sure that this broker still leads."""

    def close(self) -> None: ...
