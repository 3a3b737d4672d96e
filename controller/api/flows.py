"""Orders for a lab's flow service. They come from a broker's API, and from `send --background`."""

import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from controller.api.schema import Answer, BusyError
from controller.brokers.records import State
from controller.pipeline.match import Match
from controller.request.fields import Bytes, HostAlias, Rate, Word
from controller.request.profiles import PROFILES
from topologies.errors import InputError
from topologies.lab.control import Failure, Line
from topologies.lab.spec import FLOW_SOCKET

MAX_DURATION_S = 3600
_PATIENCE_S = 30


class FlowRequest(Struct, forbid_unknown_fields=True):
    """Traffic from one host to another. It needs a rate or a profile."""

    src: HostAlias
    dst: HostAlias
    rate_bps: Rate | None = None
    profile: Annotated[
        Word | None,
        Meta(description=f"Fills in the rate and the frame size: {', '.join(PROFILES)}."),
    ] = None
    to: Annotated[
        Word | None, Meta(description="udp:PORT or tcp:PORT. Default: a free UDP port.")
    ] = None
    duration_s: Annotated[float, Meta(gt=0, le=MAX_DURATION_S)] = 60
    frame_bytes: Annotated[
        Bytes | None, Meta(description="Of each Ethernet frame. Default: the profile's, or 1514.")
    ] = None
    burst_bytes: Annotated[
        Bytes | None, Meta(description="So much is sent at once. Default: one frame.")
    ] = None
    dscp: Annotated[int, Meta(ge=0, le=63, description="What the sender marks packets with.")] = 0


class FlowSample(Struct):
    """What the receiver saw in about one second."""

    at_s: Annotated[float, Meta(description="The end of that second, from the flow's start.")]
    rate_bps: int
    loss: Annotated[
        float | None,
        Meta(description="For UDP, the share of sequence numbers missing, or 1 if nothing came."),
    ]
    mean_delay_ms: float | None
    max_delay_ms: float | None
    mos: Annotated[float | None, Meta(description="For voice, the E-model's score: 1 to 4.5.")]


@dataclass(frozen=True)
class Measurement:
    """A flow as its receiver saw it. The delays are one-way, and None if nothing arrived."""

    sent: int
    received: int
    loss: float
    """The share of packets that never came, from 0 to 1. For TCP, of segments sent again."""
    rate_bps: int
    """The rate counts whole Ethernet frames, as a reservation does."""
    mean_delay_ms: float | None
    max_delay_ms: float | None
    jitter_ms: float | None
    p99_delay_ms: float | None = None
    mos: float | None = None
    """For a profile of voice: the mean opinion score, from 1 to 4.5."""


class FlowView(Struct):
    id: str
    src: str
    dst: str
    to: str
    rate_bps: int
    profile: str | None
    duration_s: float
    elapsed_s: Annotated[float, Meta(description="The time since it started.")]
    running: bool
    error: Annotated[str | None, Meta(description="Why packets could not be sent.")]
    samples: Annotated[list[FlowSample], Meta(description="The last minute, oldest first.")]
    result: Annotated[Measurement | None, Meta(description="Of the whole flow, once it has ended.")]


class ListedFlow(FlowView):
    reservation: Annotated[str | None, Meta(description="The id of the one that covers it now.")]


def covering(answers: Iterable[Answer], src: str, dst: str, to: str) -> Answer | None:
    """The reservation whose policer a flow meets. Its hosts must be given by their names."""
    between = (answer for answer in answers if (answer.src, answer.dst) == (src, dst))
    in_force = (a for a in between if a.state not in (State.SCHEDULED, State.ENDING))
    found = (answer for answer in in_force if Match.parse(answer.match).covers(Match.parse(to)))
    return max(found, key=lambda answer: Match.parse(answer.match).rank, default=None)


class StartFlow(Struct, tag=True):
    request: FlowRequest


class StopFlow(Struct, tag=True):
    id: str


class ListFlows(Struct, tag=True):
    pass


FlowOrder = StartFlow | StopFlow | ListFlows
FlowService = Callable[[FlowOrder], list[FlowView]]
"""Carries out an order, and returns the flows that it concerned."""

_REPLIES: msgspec.json.Decoder[list[FlowView] | Failure] = msgspec.json.Decoder(
    list[FlowView] | Failure
)


def ask_lab(order: FlowOrder, address: str = str(FLOW_SOCKET)) -> list[FlowView]:
    """A `FlowService`. By default, that of the lab that this process runs in."""
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_PATIENCE_S)
            sock.connect(address)
            line = Line(sock)
            line.send(order)
            reply = _REPLIES.decode(line.receive())
    except (OSError, msgspec.DecodeError):
        raise BusyError("the lab's flow service is not answering: ask again") from None
    if isinstance(reply, Failure):
        raise (InputError if reply.kind == "input" else BusyError)(reply.message)
    return reply
