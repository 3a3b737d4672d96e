"""Our other packages have common names, and a user's `controller.py` would be found first."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

_SIBLINGS = "topologies", "controller", "traffic", "grafana"
_ROOT = Path(__file__).parents[1]


def claim_siblings() -> None:
    """Imports them from beside this package, whatever comes earlier on `sys.path`."""
    for name in _SIBLINGS:
        spec = PathFinder.find_spec(name, [str(_ROOT)])
        if not (spec and spec.loader and spec.origin):
            raise ImportError(f"qoslab's package {name!r} is missing: install qoslab again")
        if name not in sys.modules:
            sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
            continue
        file = getattr(sys.modules[name], "__file__", None)
        if not file or Path(file).resolve() != Path(spec.origin).resolve():
            raise ImportError(
                f"qoslab has a package called {name!r}, and this program has imported another "
                f"by that name ({file or 'a folder'}): rename yours"
            )


def put_siblings_first() -> None:
    """For the workers of multiprocessing, which inherit `sys.path` but none of our imports."""
    found = (PathFinder.find_spec(name) for name in _SIBLINGS)
    if any(spec and Path(spec.origin or "").parent.parent != _ROOT for spec in found):
        sys.path.insert(0, str(_ROOT))
