"""os-ken's two hubs: native threads, or with OSKEN_HUB_TYPE=eventlet green ones, as in Ryu."""

import os
from importlib.metadata import version
from importlib.util import find_spec

from topologies.errors import InputError


def wants_eventlet() -> bool:
    """Raises InputError if the hub that is asked for is not available."""
    hub = os.environ.setdefault("OSKEN_HUB_TYPE", "native")
    if hub not in ("native", "eventlet"):
        raise InputError(f"OSKEN_HUB_TYPE is {hub!r}: set it to native or eventlet")
    if hub == "eventlet" and not (find_spec("eventlet") and version("os-ken").startswith("4.")):
        raise InputError(
            "OSKEN_HUB_TYPE=eventlet needs os-ken 4 and eventlet: pip install 'qoslab[eventlet]'"
        )
    return hub == "eventlet"


def adopt_hub() -> None:
    """Call it before importing anything that makes a socket, lock or thread."""
    if wants_eventlet():
        import eventlet

        # A green os.write would wait for a stalled reader, which `SendBuffer` never may.
        eventlet.monkey_patch(os=False)
