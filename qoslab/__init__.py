"""Bandwidth guarantees for an OpenFlow network. The names in `__all__` are the whole Python API.

Each is imported on first use, since the command line and the pytest plugin come this way too.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qoslab._siblings import claim_siblings

__all__ = ["Answer", "Client", "Flow", "InputError", "Lab", "Measurement", "QoslabError"]

if TYPE_CHECKING:
    from controller.api.flows import Measurement
    from controller.api.schema import Answer
    from qoslab._client import Client
    from qoslab._flow import Flow
    from qoslab._lab import Lab
    from topologies.errors import InputError, QoslabError
else:
    _MODULES = {
        "Answer": "controller.api.schema",
        "Client": "qoslab._client",
        "Flow": "qoslab._flow",
        "InputError": "topologies.errors",
        "Lab": "qoslab._lab",
        "Measurement": "controller.api.flows",
        "QoslabError": "topologies.errors",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'qoslab' has no attribute {name!r}")
        claim_siblings()
        return getattr(import_module(_MODULES[name]), name)

    def __dir__() -> list[str]:
        return __all__
