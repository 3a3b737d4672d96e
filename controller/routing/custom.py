"""A user's own algorithm, named `module:function`. Its paths are checked before they are used."""

import importlib
import sys
import traceback
from collections.abc import Callable

from controller.routing.graph import Algorithm, Graph, Path
from topologies.errors import InputError, QoslabError, suggest


class RoutingError(QoslabError):
    """An algorithm raised, or returned something other than a path with enough bandwidth."""


def load_function(name: str) -> Callable[..., object]:
    module_name, _, function_name = name.partition(":")
    module_name = module_name.removesuffix(".py")
    if module_name in ("controller", "grafana", "qoslab", "topologies", "traffic"):
        raise InputError(f"qoslab has a package called {module_name!r}: rename your file")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module_name:
            raise InputError(
                f"there is no module {module_name!r}: put {module_name}.py in the current folder"
            ) from None
        raise InputError(f"cannot import {module_name!r}: {describe(error)}") from None
    function = getattr(module, function_name, None)
    if not callable(function):
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == module_name]
        suggestion = suggest(function_name, own) if own else "define it there"
        raise InputError(f"{module_name} has no function {function_name!r}: {suggestion}")
    found: Callable[..., object] = function
    return found


def describe(error: Exception) -> str:
    """One line in place of a traceback: what was raised, and where in the user's own code."""
    libraries = sys.prefix, sys.base_prefix, __file__, "<"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    where = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def load_algorithm(name: str) -> Algorithm:
    function = load_function(name)

    def checked(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
        try:
            found = function(graph, src, dst, rate_bps)
        except Exception as error:
            raise RoutingError(f"routing algorithm {name} raised {describe(error)}") from None
        if found is None:
            return None
        path = tuple(found) if isinstance(found, list | tuple) else ()
        if not (
            all(isinstance(switch, str) and switch in graph.out for switch in path)
            and path[:1] + path[-1:] == (src, dst)
            and len(set(path)) == len(path)
            and graph.fits(path, rate_bps)
        ):
            raise RoutingError(
                f"routing algorithm {name} returned {found!r:.200}: it must return None, or a list "
                f"of switches from {src} to {dst}, each once, over links with {rate_bps} bit/s free"
            )
        return path

    return checked
