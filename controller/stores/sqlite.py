"""One broker's records in SQLite.

SQLite takes a lost or damaged write-ahead log for a shorter one, and does not check a row's bytes.
So each row has a checksum, and a file beside the store counts its commits.
"""

import os
import shutil
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from zlib import crc32

import msgspec

from controller.brokers.effects import Write
from controller.brokers.records import Record
from controller.stores import ANOTHER_IDENTITY, StoreError, check_format
from controller.stores.disk import disk_error

# Script N takes a store from version N to N + 1. Add one to change the format; never edit one.
MIGRATIONS = (
    """
    CREATE TABLE broker (identity TEXT NOT NULL, epoch INTEGER NOT NULL, commits INTEGER NOT NULL);
    CREATE TABLE records (
        kind TEXT NOT NULL, id INTEGER NOT NULL, body TEXT NOT NULL, crc INTEGER NOT NULL,
        PRIMARY KEY (id, kind)
    ) WITHOUT ROWID;
    """,
    # Records may now have bursts and queues, which a reader of version 1 would silently skip.
    "",
    # A half of a call that has a reverse rate now ends if it is alone. Older ones may be alone
    # after a pre-emption, so all lose that rate until their head-ends find the other half.
    # A damaged row must not get a good checksum.
    """
    UPDATE records SET
        body = json_remove(body, '$.request.reverse_rate_bps'),
        crc = crc32(CAST(json_remove(body, '$.request.reverse_rate_bps') AS BLOB))
    WHERE kind = 'Reservation' AND crc = crc32(CAST(body AS BLOB))
    """,
)


def _migrate(db: sqlite3.Connection, migrations: Sequence[str], version: int) -> None:
    db.create_function("crc32", 1, crc32)
    for number, script in enumerate(migrations[version:], version + 1):
        db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")


class SqliteStore:
    """`identity` names the network, area and policy. Records make sense under no other."""

    term = 0

    def __init__(self, path: Path, identity: str, migrations: Sequence[str] = MIGRATIONS) -> None:
        self._path = path
        self._commits = 0
        try:
            if not path.exists():  # made whole or not at all, so that an empty file means damage
                for leftover in (".new", "-wal", "-shm", "-commits"):
                    Path(f"{path}{leftover}").unlink(missing_ok=True)
                draft = Path(f"{path}.new")
                with closing(sqlite3.connect(draft)) as db:
                    _migrate(db, migrations, 0)
                draft.rename(path)
            with ExitStack() as opened:
                self._db = sqlite3.connect(path, check_same_thread=False)
                opened.callback(self._db.close)
                self._witness = os.open(f"{path}-commits", os.O_RDWR | os.O_CREAT, 0o644)
                opened.callback(os.close, self._witness)
                self.epoch = self._open(identity, migrations)
                self._opened = opened.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise disk_error(path, error) or self._unusable(str(error)) from None

    def _open(self, identity: str, migrations: Sequence[str]) -> int:
        db = self._db
        (version,) = db.execute("PRAGMA user_version").fetchone()
        check_format(self._path, version, len(migrations))
        if version < 1:
            raise self._unusable(f"its format is version {version}, not {len(migrations)}")
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._unusable(f"it is damaged ({verdict})")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        row = db.execute("SELECT identity, epoch, commits FROM broker").fetchone()
        written_for, epoch, self._commits = row or (identity, 0, 0)
        # A guessed epoch could repeat ids that the records still use.
        if {type(epoch), type(self._commits)} != {int} or (
            not epoch and db.execute("SELECT 1 FROM records").fetchone()
        ):
            raise self._unusable("its count of the broker's starts is damaged")
        if written_for != identity:
            raise self._unusable(ANOTHER_IDENTITY)
        if self._commits < int.from_bytes(os.pread(self._witness, 8, 0), "big"):
            if (log := Path(f"{self._path}-wal")).exists() and log.stat().st_size:
                shutil.copy(log, f"{log}.damaged")  # SQLite deletes it on closing
            raise self._unusable(
                "its latest changes are missing, so its -wal file is lost or damaged "
                f"(if it is a backup, delete {self._path.name}-commits)"
            )
        # Only now, so that a store that is refused still opens in the release that wrote it.
        _migrate(db, migrations, version)
        with db:
            db.execute("DELETE FROM broker")
            db.execute(
                "INSERT INTO broker VALUES (?, ?, ?)", (identity, epoch + 1, self._commits + 1)
            )
        self._committed()
        return int(epoch) + 1

    def _committed(self) -> None:
        """Not synced: after a power cut the count may be behind the store's, but never ahead."""
        self._commits += 1
        os.pwrite(self._witness, self._commits.to_bytes(8, "big"), 0)

    def load(self) -> list[Record]:
        decoder = msgspec.json.Decoder(Record)
        try:
            query = "SELECT CAST(body AS BLOB), crc FROM records ORDER BY id"
            rows = self._db.execute(query).fetchall()
            records = [decoder.decode(body) for body, _ in rows]
        except (sqlite3.Error, msgspec.DecodeError, UnicodeError) as error:
            raise disk_error(self._path, error) or self._unusable(str(error)) from None
        if any(crc32(body) != crc for body, crc in rows):
            raise self._unusable("it is damaged (a record fails its checksum)")
        return records

    def write(self, writes: Iterable[Write]) -> None:
        """All or none, and on disk when it returns."""
        last = {(type(write.record).__name__, write.record.id): write for write in writes}
        bodies = ((key, msgspec.json.encode(w.record)) for key, w in last.items() if w.keep)
        kept = [(*key, body.decode(), crc32(body)) for key, body in bodies]
        try:
            with self._db as db:
                db.execute("UPDATE broker SET commits = commits + 1")
                if kept:
                    db.executemany("REPLACE INTO records VALUES (?, ?, ?, ?)", kept)
                if gone := [key for key, write in last.items() if not write.keep]:
                    db.executemany("DELETE FROM records WHERE kind = ? AND id = ?", gone)
            self._committed()
        except (sqlite3.Error, OSError) as error:
            raise StoreError(
                f"{self._path}: cannot be written: {error}; free some space on its disk"
            ) from None

    def confirm(self) -> None:
        """There is no standby."""

    def close(self) -> None:
        self._opened.close()

    def _unusable(self, why: str) -> StoreError:
        return StoreError(
            f"{self._path}: cannot be used: {why}. Restore it, or move it away to start empty"
        )
