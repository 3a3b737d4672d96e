"""The delay budgets that a topology file gives to the guaranteed queues."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from topologies.errors import InputError
from topologies.files.document import Value
from topologies.model import MAX_FRAME_BYTES, Arc, Link, Topology
from topologies.units import format_rate, parse_ms

SINCE_VERSION = 2
_MAX_QUEUES = 3
_MAX_BUDGET_MS = 60_000


def read_budgets(value: Value) -> tuple[float, ...]:
    items = value.items() if value.is_list else [value]
    if not 1 <= len(items) <= _MAX_QUEUES:
        raise value.error("give one to three times, one for each queue, like [5ms, 15ms, 50ms]")
    budgets_ms = tuple(item.parse(_parse_budget) for item in items)
    if any(a >= b for a, b in pairwise(budgets_ms)):
        raise value.error(
            "each budget must be longer than the one before it: write them like [5ms, 15ms, 50ms]"
        )
    return budgets_ms


def _parse_budget(text: str) -> float:
    if not 0 < (budget_ms := parse_ms(text)) <= _MAX_BUDGET_MS:
        raise InputError(f"{text!r} is out of range: a budget is above zero, and at most 60s")
    return budget_ms


def too_small(budgets_ms: Sequence[float], capacity_bps: int, link: str) -> str | None:
    """The service of a queue may begin two full frames late, so a budget must be longer."""
    budget_ms = budgets_ms[0]
    least_ms = 2 * 8000 * MAX_FRAME_BYTES / capacity_bps
    if budget_ms > least_ms:
        return None
    return (
        f"a budget of {budget_ms:g} ms holds no frame on {link}, where two full "
        f"frames take {least_ms:.6g} ms at {format_rate(capacity_bps)}: give a longer budget, "
        "or a higher capacity"
    )


def short_budgets(topology: Topology) -> Iterator[tuple[Link, str]]:
    for link in topology.limited_links if topology.sets_budgets else ():
        slower_bps = min(link.along(arc).capacity_bps for arc in link.arcs)
        if why := too_small(topology.budgets_of(link), slower_bps, " - ".join(link.ends)):
            yield link, why


def check_budgets(topology: Topology, written: Mapping[Arc | None, Value]) -> None:
    """`written` is where the file gives the budgets of each link, and under None those of all."""
    for link, why in short_budgets(topology):
        raise written[link.ends if link.budgets_ms else None].error(why)
