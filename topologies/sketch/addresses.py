"""Datapath ids, and hosts' addresses and interfaces."""

import re
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from itertools import count

from topologies.errors import InputError

MAX_PORT = 0xFEFF  # the highest that Open vSwitch gives out
_SOME_MAC = "02:00:00:00:00:01"


def parse_dpid(text: str) -> int:
    """`26`, `0x1a`, or all 16 hexadecimal digits, as a switch prints them."""
    if re.fullmatch("0x[0-9a-f]{1,16}|[0-9a-f]{16}", text.lower()):
        dpid = int(text, 16)
    else:
        dpid = int(text) if re.fullmatch("[1-9][0-9]{0,19}", text) else 0
    if not 0 < dpid < 2**64:
        raise InputError(f"{text!r} is not a datapath id: write it like 26 or 0x1a, and above 0")
    return dpid


def parse_ip(text: str) -> str:
    """Without its prefix length."""
    try:
        ip = IPv4Interface(text).ip
    except ValueError:
        if text.count(":") > 1:
            raise InputError(f"IPv6 is not supported: write {text!r} like 10.0.0.1") from None
        raise InputError(f"{text!r} is not an IPv4 address: write it like 10.0.0.1") from None
    if not 0 < ip.packed[0] < 224 or ip.is_loopback or ip.packed[1:] in (bytes(3), b"\xff" * 3):
        raise InputError(f"a host cannot have the address {ip}: give it one like 10.0.0.1")
    return str(ip)


def parse_prefix(text: str) -> int | None:
    """The prefix length of a host's address, if it is written with one."""
    parse_ip(text)
    return IPv4Interface(text).network.prefixlen if "/" in text else None


def parse_subnet(text: str) -> str:
    try:
        return str(IPv4Network(text, strict=False))
    except ValueError:
        raise InputError(f"{text!r} is not an IPv4 subnet: write it like 10.2.0.0/24") from None


def parse_mac(text: str) -> str:
    mac = text.lower().replace("-", ":")
    if not re.fullmatch("[0-9a-f]{2}(:[0-9a-f]{2}){5}", mac):
        why = "it needs six bytes in hexadecimal"
    elif int(mac[:2], 16) % 2:
        why = "its first byte is odd, so it is a multicast address"
    elif not mac.strip("0:"):
        why = "it is all zeros"
    else:
        return mac
    raise InputError(f"{text!r} is not a host's MAC address ({why}): write it like {_SOME_MAC}")


def parse_ifconfig_mac(text: str) -> str:
    """Mininet sets it with ifconfig, to which colons and a byte's leading zero are optional."""
    octets = re.findall("[0-9a-f]{1,2}", text.lower())
    if len(octets) == 6 and re.fullmatch("[0-9a-f]+(:[0-9a-f]+)*:?", text.lower()):
        return parse_mac(":".join(octet.zfill(2) for octet in octets))
    return parse_mac(text)


def is_interface_name(text: str) -> bool:
    """Linux allows more, but Mininet passes the name through a shell."""
    is_plain = re.fullmatch(r"[A-Za-z][\w.-]{0,14}", text, re.ASCII)
    return bool(is_plain) and text not in ("lo", "all", "default")


def parse_interface(text: str) -> str:
    if not is_interface_name(text):
        raise InputError(
            f"{text!r} cannot name an interface: write it like h1-eth3, in at most 15 characters"
        )
    return text


def fill_in_ips(given: Sequence[str | None]) -> list[str]:
    """Host number n with no address gets 10.0.0.n, or the next that is free."""
    taken, ips = set(given), []
    for number, ip in enumerate(given, 1):
        spare = (str(IPv4Address("10.0.0.0") + n) for n in count(number))
        ips.append(ip or next(free for free in spare if free not in taken))
        taken.add(ips[-1])
    return ips
