"""The fields of a request. Every way in takes their names, units, limits and errors from here."""

import re
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import lru_cache
from keyword import iskeyword
from operator import attrgetter
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct

from controller.pipeline.classes import parse_class
from controller.pipeline.match import Match
from controller.request.profiles import PROFILES, completed, parse_profile
from topologies.errors import InputError, parse_field
from topologies.units import (
    MAX_RATE_BPS,
    MAX_SIZE_BYTES,
    parse_bytes,
    parse_ms,
    parse_priority,
    parse_rate,
    parse_seconds,
    parse_share,
    parse_yes_or_no,
)

LOWEST_PRIORITY = 7
"""As in RSVP-TE, 0 is the highest."""

HostAlias = Annotated[
    str, Meta(max_length=200, description="A host's name or address, or its switch's name.")
]
Rate = Annotated[
    int,
    Meta(ge=1, le=MAX_RATE_BPS, description="The rate in bit/s, counting whole Ethernet frames."),
]
Bytes = Annotated[int, Meta(ge=1, le=MAX_SIZE_BYTES)]
Time = Annotated[float, Meta(ge=0, le=1e10)]
Word = Annotated[str, Meta(max_length=20)]


def _written(name: str, parse: Callable[[str], Any], example: str, since: int = 1) -> Meta:
    """How people write a field. `since` is the first version of workload files that has it."""
    return Meta(extra={"name": name, "parse": parse, "example": example, "since": since})


class Service(Struct, frozen=True, kw_only=True):
    """The fields that a request over HTTP, a stored `Request` and a workload's `Call` inherit.

    Stores are read with these limits, so a limit may be widened but never narrowed.
    """

    profile: Annotated[
        Word | None,
        Meta(description=f"Fills in a missing rate, burst and frame: {', '.join(PROFILES)}."),
        _written("profile", parse_profile, "g711", since=2),
    ] = None
    burst_bytes: Annotated[
        Bytes | None,
        Meta(description="The policer's bucket. With a max delay, the delay is guaranteed."),
        _written("burst", parse_bytes, "3kB", since=2),
    ] = None
    max_frame_bytes: Annotated[
        Bytes | None,
        Meta(description="The largest Ethernet frame, by default 1514 bytes. It needs a burst."),
        _written("max_frame", parse_bytes, "214B", since=2),
    ] = None
    max_delay_ms: Annotated[
        Time | None,
        Meta(description="A bound on the delay. With a burst or a profile, it includes queueing."),
        _written("max_delay", parse_ms, "20ms"),
    ] = None
    max_loss: Annotated[
        Annotated[float, Meta(ge=0, le=1)] | None,
        Meta(description="The largest share of packets that the path may lose."),
        _written("max_loss", parse_share, "0.1%"),
    ] = None
    priority: Annotated[
        int,
        Meta(ge=0, le=LOWEST_PRIORITY, description="The pre-emption priority. 0 is the highest."),
        _written("priority", parse_priority, "0..7"),
    ] = LOWEST_PRIORITY
    protect: Annotated[
        bool,
        Meta(description="Also reserve a backup LSP for each link of the path (fast reroute)."),
        _written("protect", parse_yes_or_no, "yes", since=3),
    ] = False
    reverse_rate_bps: Annotated[
        Rate | None, Meta(description="The rate from dst to src, which makes it two-way.")
    ] = None


class RequestFields(Service, frozen=True):
    """With those that a `Request` or a `Call` keeps in another form, or does not have."""

    src: HostAlias
    dst: HostAlias
    rate_bps: Annotated[
        Rate | None,
        Meta(description="The bandwidth. It counts whole Ethernet frames."),
        _written("rate", parse_rate, "2M"),
    ] = None
    traffic_class: Annotated[
        Word,
        Meta(description="The DiffServ class: ef, af4 to af1, or be."),
        _written("class", parse_class, "af4"),
    ] = msgspec.field(default="ef", name="class")
    match: Annotated[
        Word | None,
        Meta(description="The traffic: ip (the default), icmp, tcp, udp, tcp:PORT or udp:PORT."),
        _written("match", lambda text: str(Match.parse(text)), "udp:5001"),
    ] = None
    start_in_s: Annotated[
        Time | None,
        Meta(description="Makes an advance reservation, and says when it starts."),
        _written("start", parse_seconds, "90s|2030-01-31T14:00"),
    ] = None
    start_at_s: Annotated[
        Time | None, Meta(description="When an advance reservation starts, in Unix time.")
    ] = None
    duration_s: Annotated[
        Annotated[float, Meta(ge=0.001, le=1e10)] | None,
        Meta(description="How long the reservation lasts. Default: until it is released."),
        _written("duration", parse_seconds, "30s"),
    ] = None
    dry_run: Annotated[
        bool,
        Meta(description="Show the decision, but reserve nothing."),
        _written("dry_run", parse_yes_or_no, "yes"),
    ] = False


class Field(NamedTuple):
    """A field that people write as text: an option, a keyword, a column or a key."""

    attribute: str
    default: Any
    help: str
    schema: dict[str, Any]
    """Its `type` and limits, as in the OpenAPI document."""
    name: str
    parse: Callable[[str], Any]
    example: str
    since: int

    @property
    def option(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def keyword(self) -> str:
        return self.attribute if iskeyword(self.name) else self.name

    def read(self, text: str) -> Any:
        value, limits = self.parse(text), self.schema
        if "maximum" in limits and not limits["minimum"] <= value <= limits["maximum"]:
            span = f"{self.attribute} is from {limits['minimum']:g} to {limits['maximum']:g}"
            raise InputError(f"{text!r} is out of range ({span}): write it like {self.example}")
        return value


def _field(info: msgspec.structs.FieldInfo) -> Field | None:
    if not (written := info.type.__metadata__[-1].extra):
        return None
    schema = msgspec.json.schema(info.type)
    not_null = schema.get("anyOf", [schema])[0]
    return Field(info.name, info.default, schema["description"], not_null, **written)


FIELDS = {f.name: f for f in map(_field, msgspec.structs.fields(RequestFields)) if f}
CALL_FIELDS = {
    name: field
    for name, field in FIELDS.items()
    if field.attribute in ("rate_bps", "traffic_class", *Service.__struct_fields__)
}
"""Those of traces and workload files, which choose each call's match and times themselves."""


def _parse_date(text: str) -> float:
    try:
        return datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a date: write it like 2030-01-31T14:00, or 90s"
        ) from None


_DATE = FIELDS["start"]._replace(attribute="start_at_s", parse=_parse_date)


def read_arguments(given: Mapping[str, Any], *, options: bool = False) -> dict[str, Any]:
    """The fields for `reserve`'s arguments. An error names the keyword, or else the option."""
    values = {"src": given["src"], "dst": given["dst"]}
    for field in FIELDS.values():
        if given[field.keyword] is not None:
            text = str(given[field.keyword])  # so the error shows the unit that a number lacks
            field = _DATE if field.name == "start" and re.match("[0-9]{4}-", text) else field
            name = field.option if options else field.keyword
            values[field.attribute] = parse_field(name, field.read, text)
    values = completed(values)
    return values | {"reverse_rate_bps": values["rate_bps"]} if given["two_way"] else values


_read_service = attrgetter(*Service.__struct_fields__)


def service_of(asked: Service) -> Mapping[str, Any]:
    """The keywords that give another kind of request the same service."""
    return _not_default(_read_service(asked))


@lru_cache(1024)
def _not_default(values: tuple[Any, ...]) -> Mapping[str, Any]:
    """The simulator asks for each call, and most calls are alike."""
    fields = zip(Service.__struct_fields__, values, _read_service(Service()), strict=True)
    return {name: value for name, value, default in fields if value != default}
