"""An app that turns its broker's check of delivery off while a file exists, for a baseline."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from os_ken.base.app_manager import OSKenApp

from controller.apps.channel import Channel
from controller.brokers.headend.lsp_prober import LspProber

FLAG = Path("/run/qoslab/unchecked")
CALM = Path("/run/qoslab/calm")
"""This one stops the reading of whole tables, whose uneven cost would hide that of the check."""


class Unchecked(OSKenApp):  # type: ignore[misc]
    def start(self) -> Any:
        for owner, name, flag in (
            (LspProber, "due", FLAG),
            (Channel, "read_foreign_rules", FLAG),
            (Channel, "read_switch", CALM),
        ):
            setattr(owner, name, _unless(flag, getattr(owner, name)))
        return super().start()


def _unless(flag: Path, method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: [] if flag.exists() else method(*arguments)
