"""An app that turns its broker's check of delivery off while a file exists, for a baseline."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from os_ken.base.app_manager import OSKenApp

from controller.apps.channel import Channel
from controller.brokers.headend.lsp_prober import LspProber

FLAG = Path("/run/qoslab/unchecked")


class Unchecked(OSKenApp):  # type: ignore[misc]
    def start(self) -> Any:
        for owner, name in (LspProber, "due"), (Channel, "read_foreign_rules"):
            setattr(owner, name, _unless_flagged(getattr(owner, name)))
        return super().start()


def _unless_flagged(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: [] if FLAG.exists() else method(*arguments)
