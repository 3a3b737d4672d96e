"""The os-ken app of a parent or child broker. It hands every event to the broker."""

from collections.abc import Callable
from typing import Any

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp, lookup_service_brick
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls, set_ev_handler
from os_ken.ofproto import ofproto_v1_3

from controller.apps.switches import Switches

Post = Callable[[Callable[[], None]], None]

_STATES = [MAIN_DISPATCHER, DEAD_DISPATCHER]
_MESSAGES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPMeterConfigStatsReply,
    ofp_event.EventOFPMeterStatsReply,
    ofp_event.EventOFPPacketIn,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPPortStatus,
]


class BrokerApp(OSKenApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, switches: Switches, post: Post, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._switches = switches
        self._post = post

    @set_ev_cls(ofp_event.EventOFPStateChange, _STATES)  # type: ignore[untyped-decorator]
    def state_changed(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._post(lambda: self._switches.connected(event.datapath))
        else:
            self._post(lambda: self._switches.disconnected(event.datapath))

    def start(self) -> Any:
        """Messages are handled on the thread that read them, and skip this app's own queue."""
        for kind in _MESSAGES:
            lookup_service_brick("ofp_event").register_handler(kind, self.received)
        return super().start()

    @set_ev_handler(_MESSAGES, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def received(self, event: Any) -> None:
        self._post(lambda: self._switches.received(event.msg))


def start_openflow(address: tuple[str, int], switches: Switches, post: Post) -> None:
    """os-ken has no launcher, and would listen on every address if left to itself."""
    manager = AppManager.get_instance()
    manager.load_apps([__name__])
    cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])
    cfg.CONF.set_override("ofp_listen_host", address[0])
    cfg.CONF.set_override("ofp_tcp_listen_port", address[1])
    manager.instantiate_apps(switches=switches, post=post)
