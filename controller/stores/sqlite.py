"""One broker's records in SQLite."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec

from controller.brokers.node import Write
from controller.brokers.records import Record
from controller.stores import StoreError

# Script N takes a store from version N to N + 1. Add one to change the format; never edit one.
MIGRATIONS = (
    """
    CREATE TABLE broker (identity TEXT NOT NULL, epoch INTEGER NOT NULL);
    CREATE TABLE records (
        kind TEXT NOT NULL, id INTEGER NOT NULL, body TEXT NOT NULL, PRIMARY KEY (id, kind)
    ) WITHOUT ROWID;
    """,
)


def _migrate(db: sqlite3.Connection, migrations: Sequence[str], version: int) -> None:
    for number, script in enumerate(migrations[version:], version + 1):
        db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")


class SqliteStore:
    """`identity` names the network, area and policy. Records make sense under no other."""

    term = 0

    def __init__(self, path: Path, identity: str, migrations: Sequence[str] = MIGRATIONS) -> None:
        self._path = path
        try:
            if not path.exists():  # made whole or not at all, so that an empty file means damage
                draft = path.with_name(path.name + ".new")
                draft.unlink(missing_ok=True)
                with closing(sqlite3.connect(draft)) as db:
                    _migrate(db, migrations, 0)
                draft.rename(path)
            self._db = sqlite3.connect(path, check_same_thread=False)
            with ExitStack() as on_failure:
                on_failure.callback(self._db.close)
                self.epoch = self._open(identity, migrations)
                on_failure.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise self._unusable(str(error)) from None

    def _open(self, identity: str, migrations: Sequence[str]) -> int:
        db = self._db
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if not 1 <= version <= len(migrations):
            raise self._unusable(f"its format is version {version}, not {len(migrations)}")
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._unusable(f"it is damaged ({verdict})")
        _migrate(db, migrations, version)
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
            raise StoreError(
                f"{self._path}: cannot be written: {error}; make room on its disk"
            ) from None

    def confirm(self) -> None:
        """There is no standby."""

    def close(self) -> None:
        self._db.close()

    def _unusable(self, why: str) -> StoreError:
        return StoreError(
            f"{self._path}: cannot be used: {why}. Restore it, or move it away to start empty"
        )
