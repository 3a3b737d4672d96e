"""Which packets between two hosts a reservation is for.

Records, messages and answers carry a match as its text. Only this module knows what that means.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

from msgspec import Struct

from topologies.errors import InputError, suggest

IP_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


class Match(Struct, frozen=True, gc=False):
    protocol: str = "ip"
    port: int | None = None
    """The destination port."""

    @staticmethod
    @lru_cache(4096)
    def parse(text: str) -> "Match":
        """`ip`, `icmp`, `tcp`, `udp`, `tcp:PORT` or `udp:PORT`."""
        protocol, colon, port = text.strip().lower().partition(":")
        if protocol != "ip" and protocol not in IP_PROTOCOLS:
            suggestion = suggest(protocol, ["ip", *IP_PROTOCOLS])
            raise InputError(f"{text!r} names no protocol: write it like udp:5001; {suggestion}")
        if not colon:
            return Match(protocol)
        if protocol not in ("tcp", "udp"):
            raise InputError(f"{text!r}: only tcp and udp have ports; write {protocol}")
        if not re.fullmatch(r"[0-9]{1,5}", port) or not 1 <= int(port) <= 65535:
            raise InputError(
                f"{text!r}: the port is a number from 1 to 65535, as in {protocol}:5001"
            )
        return Match(protocol, int(port))

    def __str__(self) -> str:
        """Its one spelling, so equal matches have equal texts."""
        return f"{self.protocol}:{self.port}" if self.port else self.protocol

    def covers(self, other: "Match") -> bool:
        """Whether every packet of the other is one of its own."""
        return self.protocol in ("ip", other.protocol) and self.port in (None, other.port)

    def overlaps(self, other: "Match") -> bool:
        """Whether some packet meets both."""
        return self.covers(other) or other.covers(self)

    def overlapping(self, texts: Collection[str]) -> Iterable[str]:
        """Those that overlap it. They may be thousands of ports, which a port need not look at."""
        if self.port:
            return (text for text in ("ip", self.protocol, str(self)) if text in texts)
        return (text for text in texts if self.overlaps(Match.parse(text)))

    @property
    def rank(self) -> int:
        """A packet meets one policer: of the matches that cover it, that of the highest rank."""
        return (self.protocol != "ip") + (self.port is not None)

    @property
    def header(self) -> dict[str, int]:
        """The OpenFlow fields in which all its packets are alike."""
        fields = {} if self.protocol == "ip" else {"ip_proto": IP_PROTOCOLS[self.protocol]}
        return fields | {f"{self.protocol}_dst": self.port} if self.port else fields

    @property
    def rules(self) -> list[dict[str, int]]:
        """The fields of each flow entry that is needed to select just its packets."""
        return [self.header]
