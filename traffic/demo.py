"""The demo: one voice call beside a flood, first without a reservation and then with one."""

import os
from collections.abc import Callable
from typing import NamedTuple

from controller.api.client import ApiClient
from controller.api.schema import Answer, ReservationRequest
from controller.brokers.settings import Settings
from controller.runtime.deployment import lab_spec
from topologies.errors import QoslabError
from topologies.lab.handle import start_lab
from topologies.lab.spec import Datapath
from topologies.reader import load_topology
from traffic.packets.player import Player
from traffic.packets.stream import Measured, Source, Stream

# G.711 in 20 ms packets. The flood joins the call's path, at twice the capacity of the link I to L.
VOICE = Stream("A", "L", 5004, Source(85_600, frame_bytes=214), duration_s=8)
FLOOD = Stream("C", "L", 5001, Source(2_000_000), duration_s=VOICE.duration_s)
RESERVED_BPS = 100_000
TOO_MUCH_BPS = 7_000_000


class DemoRun(NamedTuple):
    voice: Measured
    flood: Measured


class Demo(NamedTuple):
    unreserved: DemoRun
    admitted: Answer
    reserved: DemoRun
    refused: Answer


def run_demo(datapath: Datapath, progress: Callable[[str], None]) -> Demo:
    spec = lab_spec(f"demo-{os.getpid()}", load_topology("hbb-example"), Settings(), datapath)
    with start_lab(spec, progress) as lab, Player(lab) as player:
        for note in lab.status.notes:
            progress(f"note: {note}")

        progress(f"watch it live at {lab.status.api}")

        def call(how: str) -> DemoRun:
            progress(f"calling from A to L for {VOICE.duration_s:.0f} s beside a flood, {how}")
            voice, flood = player.play(VOICE), player.play(FLOOD)
            return DemoRun(voice.result(), flood.result())

        client = ApiClient.of(lab.status)
        unreserved = call("unreserved")
        progress("asking the brokers for a reservation")
        request = ReservationRequest("A", "L", RESERVED_BPS, match=f"udp:{VOICE.port}")
        if not (admitted := client.reserve(request)).admitted:
            raise QoslabError(f"the demo's call was not admitted: {admitted.reason}")
        reserved = call("reserved")
        progress("asking for more than the network has")
        refused = client.reserve(ReservationRequest("A", "L", TOO_MUCH_BPS))
        progress("ending the lab")
    return Demo(unreserved, admitted, reserved, refused)
