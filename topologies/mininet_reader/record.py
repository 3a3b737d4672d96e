"""What passes between qoslab and the process that reads a Mininet script."""

from msgspec import Struct


class Request(Struct, frozen=True):
    script: str | None
    topo: str | None
    arguments: list[str]
    python2: bool = False
    """Read it as Python 2, even if it is valid Python 3."""
    limit_s: float = 30
    main: bool = False
    """Run its main part, even if it has `topos`."""
    missing: tuple[str, ...] = ()
    """Modules that it may import although they are not installed."""


class Interface(Struct):
    node: str
    name: str
    port: int | str
    options: dict[str, str]
    """Those of the link, for the packets that leave by this end."""
    mac: str | None = None
    addresses: list[str] = []
    """With a prefix length or a netmask after a slash, where one is given."""


class Node(Struct):
    name: str
    is_switch: bool
    options: dict[str, str]
    is_nat: bool = False
    commands: list[str] = []
    """All that it would have run. Mininet itself sets addresses and routes by commands."""
    unlinked: list[str] = []
    """Interfaces that are no end of a link, such as the machine's own."""
    forwards: bool = False
    routes: dict[str, str] = {}
    """The gateway for each prefix, or for `default`."""


class Network(Struct):
    name: str
    nodes: list[Node]
    links: list[tuple[Interface, Interface]]


class Recording(Struct):
    network: Network | None = None
    error: str = ""
    notes: list[str] = []
    commands: list[str] = []
    """Those that the script would have run on the machine itself."""
    retry: Request | None = None
    """Another way to read the script, which may do better."""
