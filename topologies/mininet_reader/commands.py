"""What the shell commands of a Mininet script would have configured."""

import re

from topologies.mininet_reader.record import Interface, Network, Node

_OTHER_TABLE = r"\bip r.* table (?!main\b|254\b)"
_UNSUPPORTED = {
    "NAT": r"\bMASQUERADE\b|\b[SD]NAT\b",
    "VLANs": r"\bvconfig\b|\btype vlan\b|\b(tag|trunks?)=|_vlan",
    "IPv6": r"\bip -6\b|\binet6\b|\b(add|ifconfig \S+) [0-9a-fA-F]*:[0-9a-fA-F:]*/[0-9]",
    "shaping by tc or ovs-vsctl": r"\btc (qdisc|class) (add|change|replace)|\bqos=|_policing_",
    "policy routing": rf"\bip (-4 )?ru(le?)? add\b|{_OTHER_TABLE}",
    "firewall rules": r"\biptables\b(?!.* nat\b).* -[AIP] |\bnft ",
    "routing daemons": r"\b(zebra|ospfd|bgpd|ripd|isisd|bird|frrinit\.sh)(?!\S)",
    "flow rules": r"\badd-(flows?|group|meter)\b",
    "bridges, bonds and tunnels": r"\bbrctl\b|\badd-(br|port|bond)\b|\bip (link|tunnel) add\b",
}
_IPV4 = r"[0-9][0-9.]*(?:/[0-9.]+)?(?!\S)"
_ADDRESS = rf"(?:dev \S+ )?({_IPV4})?"


def apply_commands(network: Network) -> None:
    """Fills in the addresses, the routes, and which hosts forward."""
    interfaces: dict[str, dict[str, Interface]] = {node.name: {} for node in network.nodes}
    for link in network.links:
        for end in link:
            interfaces[end.node][end.name] = end
    for node in network.nodes:
        for line in node.commands:
            for command in re.split(r"[;&\n]+", line):
                words = " ".join(command.split())
                _set_address(words, interfaces[node.name])
                _set_route(words, node)


def unsupported(network: Network, machine_commands: list[str]) -> dict[str, list[str]]:
    """For each thing that a topology cannot hold, the nodes where the script sets it up."""
    commands = {node.name: node.commands for node in network.nodes}
    found: dict[str, list[str]] = {}
    for name, lines in (*commands.items(), ("the machine", machine_commands)):
        text = "\n".join(lines)
        for what, pattern in _UNSUPPORTED.items():
            if re.search(pattern, text):
                found.setdefault(what, []).append(name)
    for node in network.nodes:
        if node.is_nat:
            found.setdefault("NAT", []).append(node.name)
        if any("vlan" in option.lower() for option in node.options):
            found.setdefault("VLANs", []).append(node.name)
        if "dimage" in node.options:
            found.setdefault("the containers of hosts", []).append(node.name)
        if node.unlinked:
            found.setdefault("interfaces with no link", []).extend(node.unlinked)
    return found


def _set_address(command: str, interfaces: dict[str, Interface]) -> None:
    words = [word.partition(":")[0] for word in command.split()]
    if not (end := next((interfaces[word] for word in words if word in interfaces), None)):
        return
    if mac := re.search(r"\b(?:hw ether|link set .*address) (\S+)", command):
        end.mac = mac[1]
    if given := re.search(rf"\bifconfig \S+ (?:inet |up )?({_IPV4})(?:.* netmask (\S+))?", command):
        ip, _, length = given[1].partition("/")
        first = int(ip.partition(".")[0])
        by_class = "8" if first < 128 else "16" if first < 192 else "24"
        new = [f"{ip}/{given[2] or length or by_class}"] if ip.strip("0.") else []
        end.addresses = end.addresses + new if f"{end.name}:" in command else new  # an alias
    elif given := re.search(rf"\bip (?:-4 )?a[dres]* (add|del|flush)\w* {_ADDRESS}", command):
        verb, address = given.groups()
        if verb == "flush":
            end.addresses = []
        elif address:
            address += "" if "/" in address else "/32"
            others = [other for other in end.addresses if other != address]
            end.addresses = [*others, address] if verb == "add" else others


def _set_route(command: str, node: Node) -> None:
    setting = r"(?:ip_forward|ipv4.conf.all.forwarding)"
    if found := re.search(rf"{setting} ?= ?\W?([01])|echo \W?([01])\W? ?[>|].*{setting}", command):
        node.forwards = "1" in found.groups()
    route = rf"\br(?:oute?|o)? (add|replace|change|del)\w* (?:-net |-host |to )?(default|{_IPV4})"
    if not (found := re.search(route, command)) or re.search(_OTHER_TABLE, command):
        return
    mask = re.search(r" netmask (\S+)", command)
    prefix = f"{found[2]}/{mask[1]}" if mask else found[2]
    prefix = "default" if re.match(r"[0.]+(/|$)", prefix) else prefix
    if found[1] == "del":
        node.routes.pop(prefix, None)
    elif gateway := re.search(rf" (?:via|gw) ({_IPV4})", command):
        node.routes[prefix] = gateway[1]
