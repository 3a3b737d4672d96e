import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import Write
from controller.brokers.records import Claim, Outcome, Terms
from controller.routing.network_calculus import QueueUse, TokenBucket
from controller.stores import StoreError
from controller.stores.sqlite import MIGRATIONS, SqliteStore
from tests.support.cluster import Cluster, M
from tests.support.records import (
    BOOKING,
    CLAIM,
    RECORDS,
    REQUEST,
    RESERVATION,
    VERSION_1_ROWS,
)
from tests.support.reservations import resize, two_way
from tests.support.scenario import LONE_HALF_S
from topologies.reader import load_topology

VERSION_1_TABLES = """
CREATE TABLE broker (identity TEXT NOT NULL, epoch INTEGER NOT NULL, commits INTEGER NOT NULL);
CREATE TABLE records (
    kind TEXT NOT NULL, id INTEGER NOT NULL, body TEXT NOT NULL, crc INTEGER NOT NULL,
    PRIMARY KEY (id, kind)
) WITHOUT ROWID;
INSERT INTO broker VALUES ('net', 4, 9);
PRAGMA user_version = 1;
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "broker.db"


def opened(path, identity="net"):
    return closing(SqliteStore(path, identity))


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement, values).fetchall()


@pytest.fixture
def filled(path):
    with opened(path) as store:
        store.write(map(Write, RECORDS))
    return path


def test_records_come_back_and_each_opening_is_a_new_epoch(filled):
    for epoch in (2, 3):
        with opened(filled) as store:
            assert (store.load(), store.epoch) == (RECORDS, epoch)


def test_a_write_replaces_or_deletes_only_its_own_kind(filled):
    changed = Claim(7, 0, (), 1, (), Terms(7))
    with opened(filled) as store:
        store.write([Write(changed), Write(BOOKING, keep=False)])
        assert store.load() == [changed, RESERVATION]


def test_a_failed_batch_writes_nothing(filled):
    sql(
        filled,
        "CREATE TRIGGER full BEFORE INSERT ON records BEGIN SELECT RAISE(ABORT, 'full'); END",
    )
    with opened(filled) as store:
        with pytest.raises(StoreError, match="cannot be written: full"):
            store.write([Write(CLAIM, keep=False), Write(BOOKING)])
        assert store.load() == RECORDS


def test_a_flow_without_a_burst_is_written_as_in_version_1(filled):
    assert sql(filled, "SELECT * FROM records") == VERSION_1_ROWS
    assert sql(filled, "PRAGMA user_version") == [(3,)]


@pytest.fixture
def version_1(path):
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript(VERSION_1_TABLES)
        db.executemany("INSERT INTO records VALUES (?, ?, ?, ?)", VERSION_1_ROWS)
    return path


def test_a_version_1_file_is_migrated(version_1):
    with opened(version_1) as store:
        assert (store.load(), store.epoch) == (RECORDS, 5)
    assert sql(version_1, "PRAGMA user_version") == [(3,)]


@pytest.mark.parametrize(("identity", "commits"), [("other", 9), ("net", 10)])
def test_a_version_1_file_that_is_refused_is_not_migrated(version_1, identity, commits):
    Path(f"{version_1}-commits").write_bytes(commits.to_bytes(8, "big"))
    with pytest.raises(StoreError, match=r"another topology|changes are missing"):
        SqliteStore(version_1, identity)
    assert sql(version_1, "PRAGMA user_version") == [(1,)]


def test_a_migration_does_not_hide_damage(version_1):
    sql(version_1, "UPDATE records SET body = replace(body, '1000', '1001')")
    with pytest.raises(StoreError, match="checksum"), opened(version_1) as store:
        store.load()


@pytest.mark.parametrize("version", [1, 2])
def test_a_half_that_was_alone_before_the_upgrade_stays_and_a_later_one_ends(tmp_path, version):
    cluster = Cluster(load_topology("hbb-example"))
    lone, whole = (two_way(cluster, "A", "L", 2 * M, M) for _ in range(2))
    answers = [cluster.result(cluster.submit(call)) for call in (lone, whole)]
    assert resize(cluster, answers[1], 3 * M).outcome is Outcome.ADMITTED

    def listed():
        return {flow.request.id: flow.request for flow in cluster.listed()}

    def restart_without(half, migrations):
        for area, disk in cluster.disks.items():
            cluster.crash(area)
            path = tmp_path / f"{half}-{area}.db"
            kept = [
                r for (kind, _), r in disk.items() if kind != "Reservation" or r.request.id != half
            ]
            with closing(SqliteStore(path, "net", migrations)) as store:
                store.write(map(Write, kept))
            with opened(path) as store:
                cluster.disks[area] = {(type(r).__name__, r.id): r for r in store.load()}
        for area in cluster.disks:
            cluster.start(area)

    before = listed()
    del before[lone.pair]
    marked = {id: replace(request, reverse_rate_bps=None) for id, request in before.items()}
    restart_without(lone.pair, MIGRATIONS[:version])
    assert listed() == marked
    cluster.pass_time(LONE_HALF_S)
    assert listed() == before | {lone.id: marked[lone.id]}
    assert cluster.result(cluster.submit(whole)).outcome is Outcome.ADMITTED
    another = cluster.result(cluster.submit(replace(whole, reverse_rate_bps=2 * M)))
    assert another.reason.startswith("this Idempotency-Key was used for a different request")

    restart_without(whole.pair, MIGRATIONS)
    cluster.pass_time(LONE_HALF_S)
    assert listed() == {lone.id: marked[lone.id]}


def test_a_guaranteed_flow_keeps_its_queues(path):
    uses, bucket = (QueueUse(("A", "B"), 2, 18.2, 1.0, 2.0, 9.0),), TokenBucket(86_000, 6086)
    request = replace(REQUEST, burst_bytes=642, max_frame_bytes=214, profile="g711")
    records = [
        replace(CLAIM, queues=uses, bucket=bucket),
        replace(BOOKING, route=Route(("A", "B"), (), uses, bucket, 19.2)),
        replace(RESERVATION, request=request),
    ]
    with opened(path) as store:
        store.write(map(Write, records))
    with opened(path) as store:
        assert store.load() == records


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("PRAGMA user_version = 4", "version 4, not 3.*Upgrade qoslab"),
        ("UPDATE broker SET identity = 'other'", "another topology"),
        ("ALTER TABLE broker DROP COLUMN commits", "no such column"),
        ("DROP TABLE records", "no such table"),
        ("UPDATE records SET body = '{\"type\":'", "truncated"),
        ('UPDATE records SET body = \'{"type":"Claim"}\'', "missing required field"),
        ("UPDATE records SET body = replace(body, '2000', '3000')", "checksum"),
        ("UPDATE broker SET epoch = 'x'", "damaged"),
        ("DELETE FROM broker", "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(filled, change, complaint):
    sql(filled, change)
    with pytest.raises(StoreError, match=complaint) as caught, opened(filled) as store:
        store.load()
    assert str(filled) in str(caught.value)


@pytest.mark.parametrize("damage", [lambda data: b"junk" * 500, lambda data: data[:5000]])
def test_a_damaged_file_is_refused_and_left_as_it_is(filled, damage):
    filled.write_bytes(data := damage(filled.read_bytes()))
    with pytest.raises(StoreError, match="move it away"), opened(filled) as store:
        store.load()
    assert filled.read_bytes() == data


@pytest.fixture
def crashed(tmp_path):
    """The files as kill -9 leaves them, with every record still in the log."""
    (tmp_path / "live").mkdir()
    with opened(tmp_path / "live/broker.db") as store:
        for record in RECORDS:
            store.write([Write(record)])
        return shutil.copytree(tmp_path / "live", tmp_path / "crashed") / "broker.db"


def test_a_crash_loses_nothing(crashed):
    with opened(crashed) as store:
        assert store.load() == RECORDS


@pytest.mark.parametrize(
    "damage", [lambda log: b"", lambda log: log[:-100], lambda log: log[:999] + b"?" + log[1000:]]
)
def test_a_damaged_log_is_no_shorter_history(crashed, damage):
    log = Path(f"{crashed}-wal")
    log.write_bytes(damage(log.read_bytes()))
    with pytest.raises(StoreError, match="latest changes are missing"):
        SqliteStore(crashed, "net")


def test_a_damaged_log_is_kept_however_often_it_is_refused(crashed):
    log = Path(f"{crashed}-wal")
    log.write_bytes(damaged := log.read_bytes()[:-100])
    for _ in range(2):
        with pytest.raises(StoreError, match="latest changes are missing"):
            SqliteStore(crashed, "net")
    assert Path(f"{log}.damaged").read_bytes() == damaged


def test_moving_the_file_away_starts_empty(crashed):
    crashed.unlink()
    with opened(crashed) as store:
        assert (store.load(), store.epoch) == ([], 1)


def test_a_file_that_was_emptied_is_no_fresh_start(filled):
    filled.write_bytes(b"")
    with pytest.raises(StoreError, match="Restore it"):
        SqliteStore(filled, "net")


def test_a_later_format_is_reached_whole_or_not_at_all(filled):
    add = "ALTER TABLE records ADD COLUMN note TEXT"
    with pytest.raises(StoreError):
        SqliteStore(
            filled, "net", [*MIGRATIONS, f"{add}; DELETE FROM records; SELECT * FROM nothing"]
        )
    with closing(SqliteStore(filled, "net", [*MIGRATIONS, add])) as store:
        assert store.load() == RECORDS
    assert sql(filled, "PRAGMA user_version") == [(4,)]
