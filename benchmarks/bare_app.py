"""The baseline: an os-ken app that only sends flow-mods and barriers. It runs beside the switches.

Each line of its input is `[[DPID, ...], FLOWS]`. It sends each of those switches that many flows
and a barrier, prints the seconds until the last reply, and deletes the flows again.
"""

import json
import os
import sys
import threading
import time
from typing import Any

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

_TABLE = 30


class Bare(OSKenApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        self._replies = threading.Semaphore(0)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def connected(self, event: Any) -> None:
        switch = self.switches[event.datapath.id] = event.datapath
        switch.send_msg(parser.OFPSetAsync(switch, [0, 0], [0, 0], [0, 0]))  # no LLDP for us

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def confirmed(self, _: Any) -> None:
        self._replies.release()

    def install(self, dpids: list[int], flows: int) -> float:
        switches, began = [self.switches[dpid] for dpid in dpids], time.perf_counter()
        for label in range(16, 16 + flows):
            for switch in switches:
                actions = [parser.OFPActionSetField(mpls_label=label), parser.OFPActionOutput(1)]
                match = parser.OFPMatch(eth_type=0x8847, mpls_label=label)
                apply = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
                switch.send_msg(
                    parser.OFPFlowMod(switch, table_id=_TABLE, match=match, instructions=apply)
                )
        self._barrier(switches)
        took_s = time.perf_counter() - began
        for switch in switches:
            everything = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
            switch.send_msg(parser.OFPFlowMod(switch, 0, 0, _TABLE, ofp.OFPFC_DELETE, **everything))
        self._barrier(switches)
        return took_s

    def _barrier(self, switches: list[Any]) -> None:
        for switch in switches:
            switch.send_msg(parser.OFPBarrierRequest(switch))
        for _ in switches:
            self._replies.acquire()


def main(port: str, switches: str) -> None:
    manager = AppManager.get_instance()
    manager.load_apps(["benchmarks.bare_app"])
    cfg.CONF(["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", port])
    manager.instantiate_apps()
    app = manager.applications["Bare"]
    print("listening", flush=True)
    while len(app.switches) < int(switches):
        time.sleep(0.1)
    for line in sys.stdin:
        print(app.install(*json.loads(line)), flush=True)
    os._exit(0)  # os-ken's threads cannot be stopped


if __name__ == "__main__":
    main(*sys.argv[1:])
