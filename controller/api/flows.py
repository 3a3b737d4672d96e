"""Calls and floods between a lab's hosts. A broker only relays these to the lab's flow service."""

import socket
from collections.abc import Callable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from controller.admission.profiles import PROFILES
from controller.api.schema import BusyError, HostAlias, Rate
from topologies.errors import InputError
from topologies.lab.control import Failure, Line
from topologies.lab.spec import FLOW_SOCKET

MAX_DURATION_S = 600
_PATIENCE_S = 30


class FlowRequest(Struct, forbid_unknown_fields=True):
    """UDP packets at a constant rate. It needs a rate or a profile."""

    src: HostAlias
    dst: HostAlias
    rate_bps: Rate | None = None
    profile: Annotated[
        Annotated[str, Meta(max_length=20)] | None,
        Meta(description=f"Fills in the rate and the frame size: {', '.join(PROFILES)}."),
    ] = None
    to: Annotated[
        Annotated[str, Meta(max_length=20)] | None,
        Meta(description="The destination port, as udp:PORT. By default, a free one is chosen."),
    ] = None
    duration_s: Annotated[float, Meta(gt=0, le=MAX_DURATION_S)] = 60


class FlowSample(Struct):
    """What the receiver saw in about one second."""

    at_s: Annotated[float, Meta(description="The end of that second, from the flow's start.")]
    rate_bps: int
    loss: Annotated[
        float,
        Meta(description="The share of sequence numbers that are missing, or 1 if nothing came."),
    ]
    mean_delay_ms: float | None
    max_delay_ms: float | None
    mos: Annotated[float | None, Meta(description="For voice, the E-model's score: 1 to 4.5.")]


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
    """The `FlowService` of the lab that this process runs in."""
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
