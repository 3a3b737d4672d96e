"""A level that changes over time. A change, or its peak between two times, costs O(log n).

It is a B-tree of the changes. Each entry knows the sum of the changes below it, and the highest
that their running sum gets. No node is ever altered, so a copy shares all of them.
"""

from bisect import bisect_left, bisect_right
from itertools import accumulate
from operator import add
from typing import NamedTuple

FANOUT = 32


class _Node(NamedTuple):
    times_s: tuple[float, ...] = ()
    """The first of each entry."""
    sums: tuple[int, ...] = ()
    peaks: tuple[int, ...] = ()
    children: tuple["_Node", ...] = ()
    """A leaf has none: each of its entries is one change."""


class Timeline:
    """The level starts at zero."""

    __slots__ = ("_root", "_waiting")

    def __init__(self) -> None:
        self._root = _Node()
        # Many changes are undone before anyone asks for a peak, and so never reach the tree.
        self._waiting: dict[float, int] = {}

    def __bool__(self) -> bool:
        return bool(self._tree().times_s)

    def copy(self) -> "Timeline":
        other = Timeline()
        other._root = self._tree()
        return other

    def change(self, time_s: float, amount: int) -> None:
        if total := self._waiting.pop(time_s, 0) + amount:
            self._waiting[time_s] = total

    def peak(self, start_s: float, end_s: float) -> int:
        """The highest level from `start_s` until just before `end_s`."""
        return _peak(self._tree(), start_s, end_s)

    def _tree(self) -> _Node:
        while self._waiting:
            nodes = _changed(self._root, *self._waiting.popitem())
            root = _above(nodes)
            while len(root.children) == 1:
                root = root.children[0]
            self._root = root
        return self._root


def _peak(node: _Node, start_s: float, end_s: float) -> int:
    times_s, sums, peaks, children = node
    stop = bisect_left(times_s, end_s)
    begun = min(stop, bisect_right(times_s, start_s))
    if not children:
        return max(accumulate(sums[begun:stop], initial=sum(sums[:begun])))
    if not stop:
        return 0
    # Only the first and the last child can reach beyond the two times.
    first, last = max(0, begun - 1), stop - 1
    before = list(accumulate(sums[first:last], initial=sum(sums[:first])))
    found = [before[-1] + _peak(children[last], start_s, end_s)]
    if first < last:
        found.append(before[0] + (_peak(children[first], start_s, end_s) if begun else peaks[0]))
        found += map(add, before[1:], peaks[first + 1 : last])
    return max(found)


def _changed(node: _Node, time_s: float, amount: int) -> tuple[_Node, ...]:
    """What takes the node's place: nothing if it is left empty, and two halves if it is full."""
    times_s, sums, peaks, children = node
    if children:
        start = max(0, bisect_right(times_s, time_s) - 1)
        stop, new = start + 1, _above(_changed(children[start], time_s, amount))
    else:
        start, stop = bisect_left(times_s, time_s), bisect_right(times_s, time_s)
        total = amount + sum(sums[start:stop])
        new = _Node((time_s,), (total,), (total,)) if total else _Node()
    node = _Node(
        times_s[:start] + new.times_s + times_s[stop:],
        sums[:start] + new.sums + sums[stop:],
        peaks[:start] + new.peaks + peaks[stop:],
        children[:start] + new.children + children[stop:],
    )
    if len(node.times_s) <= FANOUT:
        return (node,) if node.times_s else ()
    halves = slice(FANOUT // 2), slice(FANOUT // 2, None)
    return tuple(_Node._make(field[half] for field in node) for half in halves)


def _above(nodes: tuple[_Node, ...]) -> _Node:
    return _Node(
        tuple([node.times_s[0] for node in nodes]),
        tuple([sum(node.sums) for node in nodes]),
        tuple([max(0, *map(add, accumulate(node.sums, initial=0), node.peaks)) for node in nodes]),
        nodes,
    )
