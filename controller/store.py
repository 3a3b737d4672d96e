"""One broker's records in SQLite."""

import sqlite3
from collections.abc import Iterable
from pathlib import Path

import msgspec

from controller.brokers.node import Write
from controller.brokers.records import Record
from topologies.errors import QoslabError

STORE_VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE broker (identity TEXT NOT NULL, epoch INTEGER NOT NULL);
CREATE TABLE records (
    kind TEXT NOT NULL, id INTEGER NOT NULL, body TEXT NOT NULL, PRIMARY KEY (id, kind)
) WITHOUT ROWID;
PRAGMA user_version = {STORE_VERSION};
COMMIT;
"""


class StoreError(QoslabError):
    pass


class Store:
    """`identity` names the network, area and policy. Records make sense under no other."""

    def __init__(self, path: Path, identity: str) -> None:
        self._path = path
        try:
            self._db = sqlite3.connect(path, check_same_thread=False)
            self.epoch = self._open(identity)
        except sqlite3.Error as error:
            raise self._unusable(str(error)) from None

    def _open(self, identity: str) -> int:
        db = self._db
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version == 0 and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            db.executescript(_SCHEMA)
        elif version != STORE_VERSION:
            raise self._unusable(f"its format is version {version}, not {STORE_VERSION}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        with db:
            written_for, epoch = db.execute("SELECT * FROM broker").fetchone() or (identity, 0)
            # A guessed epoch could repeat ids that the records still use.
            if not isinstance(epoch, int) or (
                not epoch and db.execute("SELECT 1 FROM records").fetchone()
            ):
                raise self._unusable("its count of the broker's starts is damaged")
            if written_for != identity:
                raise self._unusable("it was written for another topology, area or policy")
            db.execute("DELETE FROM broker")
            db.execute("INSERT INTO broker VALUES (?, ?)", (identity, epoch + 1))
        return epoch + 1

    def load(self) -> list[Record]:
        decoder = msgspec.json.Decoder(Record)
        try:
            rows = self._db.execute("SELECT body FROM records ORDER BY id")
            return [decoder.decode(body) for (body,) in rows]
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise self._unusable(str(error)) from None

    def write(self, writes: Iterable[Write]) -> None:
        """All or none, and on disk when it returns."""
        try:
            with self._db as db:
                for write in writes:
                    key = type(write.record).__name__, write.record.id
                    if write.keep:
                        body = msgspec.json.encode(write.record).decode()
                        db.execute("REPLACE INTO records VALUES (?, ?, ?)", (*key, body))
                    else:
                        db.execute("DELETE FROM records WHERE kind = ? AND id = ?", key)
        except sqlite3.Error as error:
            raise StoreError(f"{self._path}: cannot be written: {error}") from None

    def close(self) -> None:
        self._db.close()

    def _unusable(self, why: str) -> StoreError:
        return StoreError(
            f"{self._path}: cannot be used: {why}. Restore it, or move it away to start empty"
        )
