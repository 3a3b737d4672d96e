"""The server-sent event stream: what happens to reservations and links, in every area."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

import msgspec

from controller.api.schema import Answer
from controller.brokers.messages import News
from controller.brokers.node import Announce
from controller.brokers.records import LinkReport

MAX_LISTENERS = 16
_BACKLOG = 1000
_KEEP_ALIVE_S = 2.0


class EventFeed:
    """A listener that falls behind loses the oldest events, and never delays the broker."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._listeners: dict[object, deque[bytes]] = {}

    @property
    def full(self) -> bool:
        return len(self._listeners) >= MAX_LISTENERS

    def tell(self, news: Announce | News | LinkReport) -> None:
        if not self._listeners:
            return
        if isinstance(news, LinkReport):
            self._publish("link", {"ends": news.arc, "status": news.status.value})
        else:
            self._publish(news.event or news.decision.outcome.value, Answer.of(news.decision))

    def listen(self, watch: Callable[[], object]) -> Iterator[bytes]:
        """`watch` asks the other brokers for their news. It is called again every so often."""
        me, waiting = object(), deque[bytes](maxlen=_BACKLOG)
        with self._changed:
            self._listeners[me] = waiting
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

    def _publish(self, kind: str, data: object) -> None:
        event = b"event: %s\ndata: %s\n\n" % (kind.encode(), msgspec.json.encode(data))
        with self._changed:
            for waiting in self._listeners.values():
                waiting.append(event)
            self._changed.notify_all()
