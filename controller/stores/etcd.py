"""An area's records in etcd, and the election of the one broker that may change them.

    PREFIX/AREA/leader           there while the leader's lease lives
    PREFIX/AREA/broker           format version, identity, epoch and term
    PREFIX/AREA/head             numbers the writes, so that one sent twice is done once
    PREFIX/AREA/records/ID-KIND  JSON, compressed with zlib if it is long

Every write is conditional on `leader` being the very key that this broker made.
"""

import logging
import threading
import time
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from controller.brokers.effects import Write
from controller.brokers.records import Record, Reservation
from controller.net.sockets import background
from controller.net.tls import Credentials
from controller.stores import ANOTHER_IDENTITY, DeposedError, StoreError, check_format
from controller.stores.members import Members, TooLargeError, UnreachableError

FORMAT_VERSION = 3
"""The versions are those of `sqlite.MIGRATIONS`."""
LEASE_S = 2
"""The least that etcd grants with its usual timing."""
PATIENCE_S = 10.0
_RENEW_S = 0.25
_POLL_S = 0.1
_MARGIN = 0.9  # for clocks that run at different rates
_OPERATIONS = 120  # etcd takes 128 in one transaction
_REQUEST_BYTES = 512 * 1024  # etcd takes 1.5 MiB, but must also answer in time
_FIRST_PAGE, _LARGEST_PAGE = 16, 2000
_PLAIN_BYTES = 4096  # a protected claim grows with the square of a ring's length
_UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError, zlib.error

log = logging.getLogger(__name__)


class _Header(msgspec.Struct):
    version: Annotated[int, msgspec.Meta(ge=1)]
    identity: str
    epoch: int
    term: int


def _coded(data: str | bytes) -> str:
    return b64encode(data.encode() if isinstance(data, str) else data).decode()


def _packed(record: Record) -> bytes:
    text = msgspec.json.encode(record)
    return text if len(text) <= _PLAIN_BYTES else zlib.compress(text, 1)


def _unpacked(value: bytes) -> bytes:
    return zlib.decompress(value) if value.startswith(b"x") else value  # zlib's first byte


class EtcdStore:
    """Making one waits, as a standby, until this broker is elected."""

    def __init__(
        self, url: str, area: int, identity: str, credentials: Credentials | None = None
    ) -> None:
        self._etcd = Members(url, credentials, timeout_s=1.5)
        self._root = f"{self._etcd.prefix}/{area}/"
        self._identity = identity
        self._renewed = threading.Condition()
        self._sure_until_s = 0.0
        self._lost = False
        self._writes = 0
        self._lease, self._elected = self._campaign()
        background(self._renew, Members(url, credentials, timeout_s=0.5))
        last = self._header()
        if last.version < 3:  # before the header, so that the next leader finishes it after a crash
            self._drop_reverse_rates()
        # Switches remember the term, also of a store that was since replaced by a new one.
        self.epoch, self.term = last.epoch + 1, max(last.term + 1, time.time_ns() // 10**6)
        header = msgspec.json.encode(
            _Header(FORMAT_VERSION, identity, epoch=self.epoch, term=self.term)
        )
        self._commit([self._put("broker", header)])

    def load(self) -> list[Record]:
        decoder, records = msgspec.json.Decoder(Record), []
        for item in self._stored():
            try:
                records.append(decoder.decode(_unpacked(b64decode(item.get("value", "")))))
            except _UNREADABLE as error:
                name = b64decode(item["key"]).decode(errors="replace")
                raise self._unusable(f"{name} is damaged ({error})") from None
        return records

    def write(self, writes: Sequence[Write]) -> None:
        """In as many transactions as it takes, in order, so a crash leaves some first part."""
        part: list[tuple[str, bytes]] = []
        size = 0
        for write in writes:
            name = f"records/{write.record.id:020}-{type(write.record).__name__}"
            value = _packed(write.record) if write.keep else b""
            if part and (len(part) == _OPERATIONS or size + len(value) > _REQUEST_BYTES):
                self._write_part(part)
                part, size = [], 0
            part.append((name, value))
            size += len(value)
        if part:
            self._write_part(part)

    def confirm(self) -> None:
        """While etcd elects a leader of its own, no lease is renewed and none runs out."""

        def known() -> bool:
            return self._lost or time.monotonic() < self._sure_until_s

        with self._renewed:
            if not self._renewed.wait_for(known, PATIENCE_S):
                raise DeposedError(f"{self._etcd.url}: no answer for {PATIENCE_S:g} s")
        if self._lost:
            raise DeposedError("its lease in etcd has run out")

    def close(self) -> None:
        """Lets a standby take over at once."""
        self._lost = True
        with suppress(StoreError):
            self._etcd.ask("kv/lease/revoke", {"ID": self._lease}, 0)  # as etcd 3.3 names it

    def _drop_reverse_rates(self) -> None:
        self.write(
            [
                Write(replace(held, request=replace(held.request, reverse_rate_bps=None)))
                for held in self.load()
                if isinstance(held, Reservation) and held.request.reverse_rate_bps
            ]
        )

    def _campaign(self) -> tuple[str, str]:
        """The lease, and the revision at which `leader` was made with it."""
        key, said, header = self._key("leader"), False, None
        while True:
            try:
                header = header or self._header()  # a standby that could never lead says so now
                if self._range(key):
                    if not said:
                        log.info("standing by: another broker leads this area")
                    said = True
                    time.sleep(_POLL_S)
                    continue
                lease = self._etcd.ask("lease/grant", {"TTL": LEASE_S}, PATIENCE_S)["ID"]
                claim = {
                    "compare": [{"key": key, "target": "CREATE", "create_revision": 0}],
                    "success": [{"request_put": {"key": key, "lease": lease}}],
                }
                self._etcd.ask("kv/txn", claim, 0)  # its lease would not outlast many tries
                for leader in self._range(key):
                    if leader.get("lease") == lease:
                        return lease, leader["create_revision"]
            except UnreachableError as error:
                log.warning("%s", error)

    def _renew(self, etcd: Members) -> None:
        while not self._lost:
            asked_s = time.monotonic()
            with suppress(StoreError):
                reply = etcd.ask("lease/keepalive", {"ID": self._lease}, 0)
                with self._renewed:
                    left_s = int(reply["result"].get("TTL", 0))
                    self._sure_until_s = asked_s + _MARGIN * left_s
                    self._lost |= left_s <= 0
                    self._renewed.notify_all()
                time.sleep(_RENEW_S)
            time.sleep(_RENEW_S / 10)

    def _stored(self) -> Iterator[dict[str, str]]:
        """etcd limits a page only by count, so each page's size is guessed from the last one."""
        start, end, limit = self._key("records/"), self._key("records0"), _FIRST_PAGE
        while True:
            try:
                page = self._range(start, end, limit, PATIENCE_S if limit == 1 else 0)
            except (TooLargeError, UnreachableError):  # over 4 MiB in older versions, or too slow
                if limit == 1:
                    raise
                limit = max(1, limit // 4)
                continue
            yield from page
            if len(page) < limit:
                return
            start = _coded(b64decode(page[-1]["key"]) + b"\0")
            size = sum(len(item["key"]) + len(item.get("value", "")) for item in page)
            limit = min(1 + limit * _REQUEST_BYTES // size, 2 * limit, _LARGEST_PAGE)

    def _write_part(self, part: list[tuple[str, bytes]]) -> None:
        """An empty value deletes its record."""
        operations = [
            self._put(name, value) if value else {"request_delete_range": {"key": self._key(name)}}
            for name, value in dict(part).items()  # a transaction may name a key only once
        ]
        try:
            self._commit(operations)
        except TooLargeError:  # this etcd has lower limits than usual
            if not (half := len(part) // 2):
                raise
            self._write_part(part[:half])
            self._write_part(part[half:])

    def _commit(self, operations: list[dict[str, Any]]) -> None:
        leader, head = self._key("leader"), self._key("head")
        conditions = [{"key": leader, "target": "CREATE", "create_revision": self._elected}]
        before, after = (f"{self._elected}.{self._writes + n}" for n in (0, 1))
        if self._writes:
            conditions.append({"key": head, "target": "VALUE", "value": _coded(before)})
        else:
            conditions.append(
                {"key": head, "target": "MOD", "result": "LESS", "mod_revision": self._elected}
            )
        request = {"compare": conditions, "success": [*operations, self._put("head", after)]}
        done = self._etcd.ask("kv/txn", request, PATIENCE_S).get("succeeded")
        if not done and [item.get("value") for item in self._range(head)] != [_coded(after)]:
            raise DeposedError("etcd refused its write, as it no longer leads")
        self._writes += 1

    def _header(self) -> _Header:
        # In this order, since a first leader may be writing both just now.
        has_records = self._range(self._key("records/"), self._key("records0"))
        if not (found := self._range(self._key("broker"))) and not has_records:
            return _Header(FORMAT_VERSION, self._identity, epoch=0, term=0)
        try:
            text = b64decode(found[0].get("value", ""))
            check_format(self._etcd.url, msgspec.json.decode(text)["version"], FORMAT_VERSION)
            header = msgspec.json.decode(text, type=_Header)
        except (*_UNREADABLE, LookupError, TypeError):
            raise self._unusable(f"{self._root}broker is missing or damaged") from None
        if header.identity != self._identity:
            raise self._unusable(ANOTHER_IDENTITY)
        return header

    def _range(
        self, key: str, end: str = "", limit: int = 1, patience_s: float = PATIENCE_S
    ) -> list[dict[str, str]]:
        request = {"key": key, "range_end": end, "limit": limit}
        return list(self._etcd.ask("kv/range", request, patience_s).get("kvs", ()))

    def _key(self, name: str) -> str:
        return _coded(self._root + name)

    def _put(self, name: str, value: str | bytes) -> dict[str, Any]:
        return {"request_put": {"key": self._key(name), "value": _coded(value)}}

    def _unusable(self, why: str) -> StoreError:
        return StoreError(
            f"{self._etcd.url}: cannot be used: {why}. "
            "Restore it, or put another prefix in the URL to start empty"
        )
