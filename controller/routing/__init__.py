"""Path algorithms. No I/O."""

import inspect
import re
from collections.abc import Callable

from controller.routing import published
from controller.routing.custom import load_algorithm
from controller.routing.graph import Algorithm, Path
from controller.routing.priced import priced
from controller.routing.widest_shortest import widest_shortest
from topologies.errors import InputError, suggest

# Parameters after the usual four are given after a colon, as in `mix:1,2`.
ALGORITHMS: dict[str, Callable[..., Path | None]] = {
    "widest-shortest": widest_shortest,
    "shortest-widest": published.shortest_widest,
    "dynamic-alternative": published.dynamic_alternative,
    "shortest-distance": published.shortest_distance,
    "te-qospf": published.te_qospf,
    "mix": published.mix,
    "mix-exact": published.mix_exact,
    "min-hop": published.min_hop,
    "inverse-capacity": published.inverse_capacity,
    "priced": priced,
}


def find_algorithm(text: str) -> Algorithm:
    name, colon, rest = text.partition(":")
    if name not in ALGORITHMS:
        if name and rest.isidentifier():
            return load_algorithm(text)
        raise InputError(
            f"unknown routing algorithm {name!r}: {suggest(name, ALGORITHMS)} "
            "(your own is named module:function)"
        )
    function = ALGORITHMS[name]
    if not colon:
        return function
    takes = list(inspect.signature(function).parameters.values())[4:]
    given = [word.strip() for word in rest.split(",")]
    if len(given) != len(takes) or not all(
        re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?", g) for g in given
    ):
        example = f"{name}:{','.join(str(p.default) for p in takes)}".rstrip(":")
        wanted = " and ".join(p.name for p in takes) + ", from 0 to 999" if takes else "nothing"
        raise InputError(f"{text!r}: {name} takes {wanted}: write it like {example}")
    numbers = [float(word) for word in given]
    return lambda graph, src, dst, rate_bps: function(graph, src, dst, rate_bps, *numbers)
