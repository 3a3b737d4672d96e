"""Starts our modules as child processes: `python launch.py MODULE ARGS...`.

`python -m` would look first in the working directory and on PYTHONPATH, where a user may have a
`controller.py`. `python -I -m` would not find a qoslab that was installed with `--user`.
"""

import runpy
import sys
from importlib import import_module
from pathlib import Path


def python_command(module: str) -> tuple[str, ...]:
    """As `python -m module`, of this very installation."""
    return sys.executable, __file__, module


def _main() -> None:
    sys.path[0] = str(Path(__file__).parents[1])
    for package in ("topologies", "controller", "traffic", "grafana", "qoslab"):
        import_module(package)
    del sys.path[0], sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main()
