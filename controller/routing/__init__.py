"""Path algorithms. No I/O."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from controller.routing import published
from controller.routing.custom import load_algorithm
from controller.routing.graph import Algorithm
from controller.routing.priced import Priced
from controller.routing.widest_shortest import widest_shortest
from topologies.errors import InputError, suggest

# Parameters after the usual four are given after a colon, as in `mix:1,2`. An algorithm with
# a memory is a class, and takes them when it is made.
ALGORITHMS: dict[str, Callable[..., Any]] = {
    "widest-shortest": widest_shortest,
    "shortest-widest": published.shortest_widest,
    "dynamic-alternative": published.dynamic_alternative,
    "shortest-distance": published.shortest_distance,
    "te-qospf": published.te_qospf,
    "mix": published.mix,
    "mix-exact": published.mix_exact,
    "min-hop": published.min_hop,
    "inverse-capacity": published.inverse_capacity,
    "priced": Priced,
}
_NUMBER = re.compile(r"[0-9]{1,3}(\.[0-9]+)?")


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
    takes = [p for p in inspect.signature(function).parameters.values() if p.default is not p.empty]
    given = [word.strip() for word in rest.split(",")] if colon else []
    if colon and not (len(given) == len(takes) and all(map(_NUMBER.fullmatch, given))):
        example = f"{name}:{','.join(str(p.default) for p in takes)}".rstrip(":")
        wanted = " and ".join(p.name for p in takes) + ", from 0 to 999" if takes else "nothing"
        raise InputError(f"{text!r}: {name} takes {wanted}: write it like {example}")
    numbers = {parameter.name: float(word) for parameter, word in zip(takes, given, strict=False)}
    if inspect.isclass(function):
        return cast(Algorithm, function(**numbers))
    return partial(function, **numbers)
