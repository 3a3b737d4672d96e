"""Just enough to write a protocol as `async def` with no event loop, clock or thread.

A task runs at once, up to the first future that is not ready, and goes on when that is resolved.
So the same inputs in the same order always give the same outputs.
"""

from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Future(Generic[T]):
    __slots__ = ("_callbacks", "done", "value")
    value: T

    def __init__(self) -> None:
        self.done = False
        self._callbacks: list[Callable[[T], object]] | None = None

    def resolve(self, value: T) -> None:
        self.done, self.value = True, value
        callbacks, self._callbacks = self._callbacks, None
        for callback in callbacks or ():
            callback(value)

    def then(self, callback: Callable[[T], object]) -> None:
        if self.done:
            callback(self.value)
        elif self._callbacks is None:
            self._callbacks = [callback]
        else:
            self._callbacks.append(callback)

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        return self.value


def spawn(task: Coroutine[Any, None, T], result: Future[T] | None = None) -> Future[T]:
    """Starts a task. An exception in it reaches whoever fed the broker its latest input."""
    future: Future[T] = result or Future()
    _step(task, future)
    return future


def _step(task: Coroutine[Any, None, T], future: Future[T]) -> None:
    try:
        awaited = task.send(None)
    except StopIteration as stop:
        value = stop.value
    else:
        awaited.then(lambda _: _step(task, future))
        return
    future.resolve(value)
