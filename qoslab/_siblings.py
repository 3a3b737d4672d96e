"""Our other packages have common names, and a user's `controller.py` would be found first."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

_SIBLINGS = "topologies", "controller", "traffic", "grafana"


def claim_siblings() -> None:
    """Imports them from beside this package, whatever comes earlier on `sys.path`."""
    for name in _SIBLINGS:
        spec = PathFinder.find_spec(name, [str(Path(__file__).parents[1])])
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
