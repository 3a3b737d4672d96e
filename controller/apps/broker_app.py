"""The os-ken app of a parent or child broker. It hands every event to the broker."""

import io
import logging
import socket
import ssl
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp, lookup_service_brick
from os_ken.controller import ofp_event
from os_ken.controller.controller import datapath_connection_factory
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls, set_ev_handler
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_v1_3

from controller.apps.connection import Connection
from controller.apps.decode import bridge_name
from controller.apps.versions import VersionErrors
from controller.net.sockets import serve
from topologies.errors import InputError
from topologies.ports.bridges import without_openflow13

Post = Callable[[Callable[[], None]], None]

_STATES = [MAIN_DISPATCHER, DEAD_DISPATCHER]
_MESSAGES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPEchoReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPMeterConfigStatsReply,
    ofp_event.EventOFPMeterStatsReply,
    ofp_event.EventOFPPacketIn,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPPortStatus,
]

log = logging.getLogger(__name__)


class Listener(Protocol):
    def connected(self, datapath: Any) -> None: ...
    def disconnected(self, datapath: Any) -> None: ...
    def received(self, message: Any) -> None: ...


class BrokerApp(OSKenApp):  # type: ignore[misc]
    """A standby keeps its switches connected and sends them nothing, so it takes over sooner."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._lock = threading.Lock()
        self._datapaths: list[Any] = []
        self._shadowed: list[Any] = []
        """Connected, but not used while another bridge has their datapath id."""
        self._clashes: set[tuple[str, str]] = set()
        self._listeners: list[tuple[Listener, Post]] = []

    def attach(self, listener: Listener, post: Post) -> None:
        """Calls `listener` only through `post`, first for the switches that are here already."""
        with self._lock:
            self._listeners.append((listener, post))
            for datapath in self._datapaths:
                if datapath not in self._shadowed:
                    post(partial(listener.connected, datapath))

    @set_ev_cls(ofp_event.EventOFPStateChange, _STATES)  # type: ignore[untyped-decorator]
    def state_changed(self, event: Any) -> None:
        datapath, up = event.datapath, event.state == MAIN_DISPATCHER
        if up:
            try:
                Connection(datapath)
            except OSError:
                return
        self.set_connected(datapath, up)

    def set_connected(self, datapath: Any, up: bool) -> None:
        with self._lock:
            others = [known for known in self._datapaths if known is not datapath]
            self._datapaths = [known for known in others if known.is_active] + [datapath] * up
            before, self._shadowed = self._shadowed, self._find_shadowed()
            gone = [known for known in others if known in self._shadowed and known not in before]
            used = [known for known in self._datapaths if known not in self._shadowed]
            new = [known for known in used if known is datapath or known in before]
            for listener, post in self._listeners:
                for known in gone + [datapath] * (not up):
                    post(partial(listener.disconnected, known))
                for known in new:
                    post(partial(listener.connected, known))

    def _find_shadowed(self) -> list[Any]:
        """Of bridges with one id, the first by name is used, as it is by `read_bridges`.

        Their packets would seem to come from one switch, and so would show links that do not exist.
        """
        first: dict[int, str] = {}
        shadowed = []
        for datapath in sorted(filter(bridge_name, self._datapaths), key=bridge_name):
            name = bridge_name(datapath)
            if (used := first.setdefault(datapath.id, name)) == name:
                continue
            shadowed.append(datapath)
            if (used, name) not in self._clashes:
                self._clashes.add((used, name))
                log.warning(
                    "bridges %s and %s both have datapath id %x, so %s is not used: give each its "
                    'own, as in Mininet\'s addSwitch("%s", dpid="a1")',
                    *(used, name, datapath.id, name, name),
                )
        return shadowed

    def start(self) -> Any:
        """Messages are handled on the thread that read them, and skip this app's own queue."""
        for kind in _MESSAGES:
            lookup_service_brick("ofp_event").register_handler(kind, self.received)
        return super().start()

    @set_ev_handler(_MESSAGES, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def received(self, event: Any) -> None:
        if event.msg.datapath in self._shadowed:
            return
        for listener, post in self._listeners:
            post(partial(listener.received, event.msg))


def start_openflow(
    server: socket.socket, context: ssl.SSLContext | None, own_apps: Sequence[str] = ()
) -> BrokerApp:
    """os-ken has no launcher, and its own listener does not tell its caller when it fails."""
    manager = AppManager.get_instance()
    manager.load_apps([__name__])
    if own_apps:
        _show_what_apps_say()
    for name in own_apps:
        if name.endswith(".py") and not Path(name).is_file():
            raise InputError(f"--app: {name}: there is no such file: check its path")
        with _blaming(name):
            if name.endswith(".py"):  # os-ken would report a syntax error as a missing module
                compile(Path(name).read_bytes(), name, "exec")
            manager.load_apps([name])
        if name not in manager.applications_cls:
            raise InputError(f"--app: {name} has no class derived from OSKenApp: add one")
    cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])
    contexts = manager.create_contexts()
    for name, kind in manager.applications_cls.items():
        with _blaming(name):
            manager.instantiate(kind, **contexts)
    apps = list(manager.applications.values())
    versions = VersionErrors(partial(without_openflow13, server.getsockname()[1]))
    lookup_service_brick("ofp_event").logger.addFilter(versions)
    for app in apps:
        OSKenApp.start(app) if isinstance(app, OFPHandler) else app.start()
    serve(server, datapath_connection_factory, context)
    return next(app for app in apps if isinstance(app, BrokerApp))


def _show_what_apps_say() -> None:
    """As ryu-manager does. An app may log under any name, so it takes the root's level."""
    logging.getLogger().setLevel(logging.INFO)
    logging.getLogger(AppManager.__module__).setLevel(logging.WARNING)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a broker ends without flushing it
        sys.stdout.reconfigure(line_buffering=True)


@contextmanager
def _blaming(app: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {f.lineno}" for f in frames if Path(f.filename) == Path(app).resolve()]
        where = f"--app: {app}{''.join(lines[-1:])}"
        raise InputError(f"{where}: {error!r}; {_way_out(error)}") from None


def _way_out(error: Exception) -> str:
    if isinstance(error, ImportError) and error.name and error.name.partition(".")[0] != "ryu":
        if error.name.startswith("os_ken.app") and "wsgi" in str(error):
            return (
                "os-ken has no `wsgi` module, so an app cannot serve Ryu's REST API: remove that "
                "part, and use qoslab's HTTP API (docs/api.md)"
            )
        if error.name.startswith("os_ken"):
            return "os-ken does not have this part of Ryu: remove it from the app"
        return "install that module where qoslab is installed, or correct the import"
    return "it must import os_ken where it had ryu, and speak OpenFlow 1.3"
