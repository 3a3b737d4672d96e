"""The server-sent event stream: this broker's decisions and its links' changes."""

import threading
from collections import deque
from collections.abc import Iterator

import msgspec

from controller.api.schema import Answer
from controller.brokers.node import Announce
from controller.brokers.records import Status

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

    def announce(self, news: Announce) -> None:
        if self._listeners:
            self._publish(news.event or news.decision.outcome.value, Answer.of(news.decision))

    def link_changed(self, a: str, b: str, status: Status) -> None:
        self._publish("link", {"ends": [a, b], "status": status.value})

    def listen(self) -> Iterator[bytes]:
        me, waiting = object(), deque[bytes](maxlen=_BACKLOG)
        with self._changed:
            self._listeners[me] = waiting
        try:
            yield b": listening\n\n"
            while True:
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
