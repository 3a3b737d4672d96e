"""Spreads searches over time, so that a new request never waits behind hundreds of them."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from operator import attrgetter

from controller.brokers.effects import Node
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.tasks import spawn

TRIES_PER_S = 100
AT_ONCE = 8

Job = Callable[[Tunnel], Awaitable[None]]


class Pacer:
    """A queue of tries, served by a token bucket. None starts while `is_held_up` says so."""

    def __init__(self, node: Node, is_held_up: Callable[[], bool] = lambda: False) -> None:
        self._node = node
        self._is_held_up = is_held_up
        self._waiting: OrderedDict[Tunnel, Job] = OrderedDict()
        self._running: set[Tunnel] = set()
        self._tokens: float = AT_ONCE
        self._filled_s = node.now
        self._starting = False

    def __contains__(self, tunnel: Tunnel) -> bool:
        return tunnel in self._waiting or tunnel in self._running

    def add(self, tunnels: Iterable[Tunnel], job: Job) -> None:
        """They go behind those that are waiting, the most important first."""
        new = sorted((t for t in tunnels if t not in self), key=attrgetter("rank"))
        self._waiting.update(dict.fromkeys(new, job))

    def run(self) -> None:
        now = self._node.now
        self._tokens = min(AT_ONCE, self._tokens + max(0, now - self._filled_s) * TRIES_PER_S)
        self._filled_s, self._starting = now, True
        while self._waiting and self._tokens >= 1 and not self._is_held_up():
            tunnel, job = self._waiting.popitem(last=False)
            if tunnel.is_live:
                self._tokens -= 1
                spawn(self._try(tunnel, job))
        self._starting = False

    def succeeded(self, tunnel: Tunnel) -> None:
        """Starts the next try for free. New requests had their turn while the switch confirmed."""
        if tunnel in self._running and not self._starting:
            self._tokens += 1
            self.run()

    async def _try(self, tunnel: Tunnel, job: Job) -> None:
        self._running.add(tunnel)
        await job(tunnel)
        self._running.remove(tunnel)
