"""The server-sent event stream: what happens to reservations and links, in every area."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

import msgspec

from controller.api.access import Tenant
from controller.api.schema import Answer
from controller.brokers.effects import Announce
from controller.brokers.messages import News
from controller.brokers.records import LinkReport

MAX_LISTENERS = 16
MAX_TENANT_LISTENERS = 4
_BACKLOG = 1000
_KEEP_ALIVE_S = 2.0


class EventFeed:
    """A listener that falls behind loses the oldest events, and never delays the broker."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._listeners: dict[object, tuple[Tenant | None, deque[bytes]]] = {}

    def is_full(self, reader: Tenant | None) -> bool:
        with self._changed:
            readers = [each for each, _ in self._listeners.values()]
        own = readers.count(reader) if reader else 0
        return len(readers) >= MAX_LISTENERS or own >= MAX_TENANT_LISTENERS

    def tell(self, news: Announce | News | LinkReport) -> None:
        if not self._listeners:
            return
        events: dict[Tenant | None, bytes | None] = {}
        with self._changed:
            for reader, waiting in self._listeners.values():
                if reader not in events:
                    events[reader] = _event(news, reader)
                if event := events[reader]:
                    waiting.append(event)
            self._changed.notify_all()

    def listen(self, watch: Callable[[], object], reader: Tenant | None = None) -> Iterator[bytes]:
        """`watch` asks the other brokers for their events. It is called again periodically."""
        me, waiting = object(), deque[bytes](maxlen=_BACKLOG)
        with self._changed:
            self._listeners[me] = reader, waiting
        try:
            watch()
            watched_s = time.monotonic()
            yield b": listening\n\n"
            while True:
                if time.monotonic() > watched_s + _KEEP_ALIVE_S:
                    watch()
                    watched_s = time.monotonic()
                with self._changed:
                    self._changed.wait_for(lambda: waiting, _KEEP_ALIVE_S)
                    chunk = b"".join(waiting) or b": quiet\n\n"
                    waiting.clear()
                yield chunk
        finally:
            with self._changed:
                del self._listeners[me]


def _event(news: Announce | News | LinkReport, reader: Tenant | None) -> bytes | None:
    data: object
    if isinstance(news, LinkReport):
        kind, data = "link", {"ends": news.arc, "status": news.status.value}
    elif reader and news.decision.request.tenant != reader.name:
        return None
    else:
        kind, data = news.event or news.decision.outcome.value, Answer.of(news.decision, reader)
    return b"event: %s\ndata: %s\n\n" % (kind.encode(), msgspec.json.encode(data))
