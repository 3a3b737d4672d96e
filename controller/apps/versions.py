"""Says once which switches do not speak OpenFlow 1.3, in place of os-ken's error at every try."""

import logging
import threading
from collections.abc import Callable
from ipaddress import ip_address

log = logging.getLogger(__name__)


class VersionErrors(logging.Filter):
    """A filter for os-ken's log. A failed handshake has no name, so `local_bridges` gives those."""

    def __init__(self, local_bridges: Callable[[], list[str]]) -> None:
        super().__init__()
        self._local_bridges = local_bridges
        self._lock = threading.Lock()
        self._named: dict[str, set[str]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        match record.args:
            case (str(error), (str(host), *_)) if "version" in error:
                with self._lock:
                    self._failed(host)
                return False
        return True

    def _failed(self, host: str) -> None:
        bridges = set(self._local_bridges() if ip_address(host).is_loopback else ())
        new = sorted(bridges - self._named.get(host, set()))
        if new or host not in self._named:
            self._named.setdefault(host, set()).update(new)
            log.warning(
                "cannot use %s without OpenFlow 1.3: run `ovs-vsctl set Bridge %s "
                'protocols=OpenFlow13`, or in Mininet give each switch protocols="OpenFlow13"',
                ", ".join(new) or f"a switch at {host}",
                new[0] if len(new) == 1 else "BRIDGE",
            )
