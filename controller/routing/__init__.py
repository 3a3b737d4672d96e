"""Path algorithms. No I/O."""

from controller.routing.graph import Algorithm
from controller.routing.widest_shortest import widest_shortest
from topologies.errors import InputError, suggest

ALGORITHMS: dict[str, Algorithm] = {"widest-shortest": widest_shortest}


def find_algorithm(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise InputError(f"unknown routing algorithm {name!r}: {suggest(name, ALGORITHMS)}")
    return ALGORITHMS[name]
