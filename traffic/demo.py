"""The demo: one voice call beside a flood, without a reservation and then with one.

Then the call runs beside bursting video, without a proven delay bound and then with one.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from controller.api.client import ApiClient
from controller.api.schema import Answer, ReservationRequest
from controller.brokers.settings import Settings
from controller.runtime.deployment import lab_spec
from topologies.errors import QoslabError
from topologies.lab.handle import start_lab
from topologies.lab.spec import Datapath
from topologies.reader import load_topology
from traffic.packets.emodel import mos
from traffic.packets.player import Player
from traffic.packets.sources import source_of
from traffic.packets.stream import Measured, Source, Stream
from traffic.packets.verdict import judge

PROFILE = "g711"
VOICE = Stream("A", "L", 5004, source_of(PROFILE), duration_s=8)
# The flood joins the call's path, at twice the capacity of the link I to L.
FLOOD = Stream("C", "L", 5001, Source(2_000_000), duration_s=VOICE.duration_s)
# One picture every 0.6 s, which takes that link 0.36 s. It has a reservation, and keeps to it.
VIDEO = Stream("I", "L", 5006, Source(605_600, burst_frames=30), duration_s=6)
VIDEO_REQUEST = ReservationRequest("I", "L", 700_000, match=VIDEO.match, burst_bytes=60_000)
RESERVED_BPS = 100_000
MAX_DELAY_MS = 150
TOO_MUCH_BPS = 7_000_000


class DemoRun(NamedTuple):
    voice: Measured
    flood: Measured
    mos: float | None = None


class VideoRun(Struct):
    voice: Measured
    video: Measured
    mos: float | None


class DelayStep(Struct):
    video: Answer
    rate_only: VideoRun
    admitted: Answer
    guaranteed: VideoRun
    verdict: str


class Demo(NamedTuple):
    unreserved: DemoRun
    admitted: Answer
    reserved: DemoRun
    refused: Answer
    delay: DelayStep


def run_demo(datapath: Datapath, progress: Callable[[str], None]) -> Demo:
    spec = lab_spec(f"demo-{os.getpid()}", load_topology("hbb-example"), Settings(), datapath)
    with start_lab(spec, progress) as lab, Player(lab) as player:
        for note in lab.status.notes:
            progress(f"note: {note}")

        progress(f"watch it live at {lab.status.api}")

        def call(how: str) -> DemoRun:
            progress(f"calling from A to L for {VOICE.duration_s:.0f} s beside a flood, {how}")
            voice, flood = player.play(VOICE), player.play(FLOOD)
            return DemoRun(voice.result(), flood.result(), mos(PROFILE, voice.result()))

        client = ApiClient.of(lab.status)
        unreserved = call("unreserved")
        progress("asking the brokers for a reservation")
        admitted = _admit(client, ReservationRequest("A", "L", RESERVED_BPS, match=VOICE.match))
        reserved = call("reserved")
        progress("asking for more than the network has")
        refused = client.reserve(ReservationRequest("A", "L", TOO_MUCH_BPS))
        delay = _beside_video(client, player, admitted, progress)
        progress("ending the lab")
    return Demo(unreserved, admitted, reserved, refused, delay)


def _beside_video(
    client: ApiClient, player: Player, held: Answer, progress: Callable[[str], None]
) -> DelayStep:
    stream = replace(VOICE, duration_s=VIDEO.duration_s)

    def call(how: str) -> VideoRun:
        progress(f"calling for {stream.duration_s:.0f} s beside bursting video, {how}")
        voice, video = player.play(stream), player.play(VIDEO)
        return VideoRun(voice.result(), video.result(), mos(PROFILE, voice.result()))

    video = _admit(client, VIDEO_REQUEST)
    rate_only = call("with a reserved rate")
    client.release(held.id)
    request = ReservationRequest(
        "A", "L", match=VOICE.match, profile=PROFILE, max_delay_ms=MAX_DELAY_MS
    )
    admitted = _admit(client, request)
    guaranteed = call("with a proven delay bound")
    after = client.reservation(admitted.id)
    verdict = judge(admitted, after, stream, guaranteed.voice, after.policed_packets or 0)
    return DelayStep(video, rate_only, admitted, guaranteed, verdict.reason)


def _admit(client: ApiClient, request: ReservationRequest) -> Answer:
    if not (answer := client.reserve(request)).admitted:
        raise QoslabError(f"a flow of the demo was not admitted: {answer.reason}")
    return answer
