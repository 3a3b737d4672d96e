"""Cuts this process off from shells and signals, so that Mininet builds nothing but its objects.

Mininet's own classes stay, so numbering, defaults and a script's subclasses work as they really do.
The changes cannot be undone: only the process that reads a script makes them.
"""

import multiprocessing.process
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from topologies.mininet_reader.isolation import isolate
from topologies.mininet_reader.record import Interface, Network, Node

_AFTER_START_S = 5
_MAX_WAITS = 1000  # more than this after the start is a loop that keeps the network up
_NO_PID = 2**22 + 1  # above any that Linux gives out


def _returning(value: Any = None) -> Callable[..., Any]:
    return lambda *_, **__: value


def _words(command: Any) -> str:
    is_list = isinstance(command, list | tuple)
    return " ".join(map(_words, command)) if is_list else str(command)


def _texts(options: dict[str, Any]) -> dict[str, str]:
    return {key: str(value) if value else "" for key, value in options.items()}


class _Process:
    """A `Popen` that has ended well, and has printed nothing."""

    pid, returncode = _NO_PID, 0
    poll = wait = _returning(0)
    kill = terminate = send_signal = __exit__ = _returning()

    def __init__(self, args: Any = "", *_: Any, **options: Any) -> None:
        text = any(options.get(key) for key in ("text", "universal_newlines", "encoding"))
        self.args, self._output = args, "" if text else b""
        self.stdin = self.stdout = self.stderr = Path(os.devnull).open("r+" if text else "r+b")  # noqa: SIM115

    def __class_getitem__(cls, _: Any) -> type:
        return cls

    def __enter__(self) -> "_Process":
        return self

    def communicate(self, *_: Any, **__: Any) -> tuple[str | bytes, str | bytes]:
        return self._output, self._output


class DryRun:
    """Many scripts set addresses after `start()`, so a script goes on from there, unheard.

    A network is recorded as it is when the script first uses it: for a prompt, a ping or an iperf.
    """

    def __init__(self, stop: Callable[[str], NoReturn]) -> None:
        self.nets: list[Any] = []
        self.commands: list[str] = []
        self.started = False
        self._stop = stop
        self._waits = 0
        self._links: list[Any] = []
        self._random_macs = set[str]()
        self._recorded: dict[int, Network] = {}
        # In this order, since Mininet's modules copy names from each other when imported.
        self._replace_system()
        self._replace_tools()
        self._replace_nodes()
        self._replace_links()
        self._replace_net()
        self._add_containernet()
        isolate()

    @property
    def configuring(self) -> bool:
        return any(id(net) not in self._recorded for net in self.nets)

    @property
    def built(self) -> bool:
        return any(net.built and net.links for net in self.nets)

    def network(self, net: Any) -> Network:
        from mininet.nodelib import NAT

        if id(net) in self._recorded:
            return self._recorded[id(net)]
        if not net.built and not self.started:
            net.build()
        members = {id(node): node for node in (*net.switches, *net.hosts)}
        nodes = [
            Node(
                str(node.name),
                is_switch=number < len(net.switches),
                is_nat=isinstance(node, NAT),
                options=_texts(getattr(node, "given_options", {})),
                commands=list(node.dry_commands),
                unlinked=[i.name for i in node.ports if not i.link and i.name != "lo"],
            )
            for number, node in enumerate(members.values())
        ]
        links = [
            (self._interface(link.intf1), self._interface(link.intf2))
            for link in self._links
            if all(
                i and id(i.node) in members and i in i.node.ports for i in (link.intf1, link.intf2)
            )
        ]
        name = type(net.topo).__name__ if net.topo else net.made_in
        return self._recorded.setdefault(id(net), Network(name, nodes, links))

    def _interface(self, intf: Any) -> Interface:
        port = intf.node.ports[intf]
        return Interface(
            str(intf.node.name),
            str(intf.name),
            port if isinstance(port, int) else str(port),
            _texts(intf.params),
            None if not intf.mac or intf.mac in self._random_macs else str(intf.mac),
        )

    def _start(self, *_: Any, **__: Any) -> None:
        if not self.started:
            for net in self.nets:
                if not net.built and not net.topo:
                    net.built = True  # its switches are started one by one
            sys.stdout = sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
            signal.setitimer(signal.ITIMER_REAL, _AFTER_START_S)
            self.started = True

    def _use(self, *_: Any, **__: Any) -> None:
        for net in self.nets:
            if net.built or net.links:
                self.network(net)
        self._start()
        self._wait()

    def _wait(self, *_: Any) -> None:
        self._waits += self.started
        if self._waits > _MAX_WAITS:
            self._stop("")

    def _run(self, *command: Any, **_: Any) -> int:
        self.commands.append(_words(command))
        return 0

    def _replace_system(self) -> None:
        run = self._run

        class Process(_Process):
            def __init__(self, args: Any = "", *more: Any, **options: Any) -> None:
                super().__init__(args, *more, **options)
                run(args)

        vars(subprocess)["Popen"] = Process
        for name in dir(os):
            if name == "system" or name.startswith(("exec", "spawn", "posix_spawn")):
                setattr(os, name, run)
        vars(os).update(kill=_returning(), killpg=_returning())
        vars(os).update(getuid=_returning(0), geteuid=_returning(0))  # scripts insist on root
        vars(time)["sleep"] = self._wait
        vars(signal)["pause"] = self._use
        for name in ("start", "join", "terminate", "kill"):
            setattr(multiprocessing.process.BaseProcess, name, _returning())

    def _replace_tools(self) -> None:
        from mininet import log, util

        log.lg.disabled = True  # it would say that hosts and switches are being started
        util.errRun = _returning(("", "", 0))
        util.numCores = _returning(os.cpu_count() or 1)
        util.makeIntfPair = util.moveIntf = util.fixLimits = util.mountCgroups = _returning()
        util.waitListening = _returning(True)
        from mininet import moduledeps, term

        moduledeps.pathCheck = moduledeps.moduleDeps = term.cleanUpScreens = _returning()
        term.makeTerm = term.makeTerms = term.runX11 = _returning([])
        from mininet import clean, cli

        clean.cleanup = clean.Cleanup.cleanup = clean.killprocs = _returning()
        cli.CLI.__init__ = self._use

    def _replace_nodes(self) -> None:
        from mininet import node, nodelib

        def start_shell(this: Any, *_: Any, **__: Any) -> None:
            this.shell, this.pid, this.dry_commands = _Process(), _NO_PID, []

        def cmd(this: Any, *command: Any, **_: Any) -> str:
            this.dry_commands.append(_words(command))
            return ""

        def popen(this: Any, *command: Any, **options: Any) -> _Process:
            cmd(this, *command)
            return _Process(command, **options)

        node.Node.startShell = start_shell
        node.Node.cmd = node.Node.sendCmd = cmd
        node.Node.popen = node.CPULimitedHost.popen = popen
        node.Node.waitOutput = node.Node.monitor = _returning("")
        node.Node.checkSetup = node.Node.terminate = node.Node.sendInt = _returning()
        node.Switch.defaultDpid = lambda this, dpid=None, real=node.Switch.defaultDpid: (
            str(dpid) if dpid else real(this) if any(map(str.isdigit, this.name)) else "0"
        )
        node.OVSSwitch.isOldOVS = _returning(False)
        for kind in (node.OVSSwitch, node.UserSwitch, node.IVSSwitch, nodelib.LinuxBridge):
            kind.start, kind.stop, kind.connected = self._start, _returning(), _returning(True)
        node.OVSBridge.start = self._start
        for name in ("cgroupSet", "setCPUFrac", "setCPUs", "checkRtGroupSched"):
            setattr(node.CPULimitedHost, name, _returning())
        node.findController = _returning(node.Controller)
        node.Controller.checkListening = node.RemoteController.checkListening = _returning()
        node.Controller.start = node.Controller.stop = _returning()
        nodelib.NAT.config = node.Node.config  # its own edits /etc/network/interfaces

    def _replace_links(self) -> None:
        from mininet.link import Intf, Link, TCIntf

        real_init, real_config = Link.__init__, Intf.config

        def init(this: Any, *args: Any, **options: Any) -> None:
            real_init(this, *args, **options)
            self._links.append(this)

        def config(this: Any, bw: Any = None, **options: Any) -> Any:
            new = options if bw is None else options | {"bw": bw}
            # A value that changes in a running network is a step of an experiment.
            this.params = new | this.params if self.started else this.params | new
            return real_config(this, **options)

        Link.__init__, TCIntf.config = init, config
        Intf.updateIP, Intf.updateMAC = Intf.IP, Intf.MAC

    def _replace_net(self) -> None:
        from mininet.net import Mininet

        real_init, real_mac = Mininet.__init__, Mininet.randMac

        def init(this: Any, *args: Any, **options: Any) -> None:
            this.made_in = sys._getframe(1).f_code.co_name.replace("<module>", "network")
            real_init(this, *args, **options)
            self.nets.append(this)

        def noting_options(add: Callable[..., Any]) -> Callable[..., Any]:
            def added(this: Any, name: str, cls: Any = None, **options: Any) -> Any:
                node = add(this, name, cls, **options)
                node.given_options = options
                return node

            return added

        def start(this: Any) -> None:
            if not this.built:
                this.build()
            self._start()

        def random_mac(*_: Any) -> str:
            self._random_macs.add(mac := str(real_mac()))
            return mac

        def using(result: Any) -> Callable[..., Any]:
            def used(*_: Any, **__: Any) -> Any:
                self._use()
                return result

            return used

        Mininet.__init__, Mininet.start, Mininet.randMac = init, start, random_mac
        Mininet.addHost = noting_options(Mininet.addHost)
        Mininet.addSwitch = noting_options(Mininet.addSwitch)
        Mininet.init = Mininet.startTerms = Mininet.staticArp = _returning()
        Mininet.configureControlNetwork = Mininet.waitConnected = _returning(True)
        Mininet.stop, Mininet.pingFull, Mininet.monitor = self._use, using([]), using([])
        Mininet.ping, Mininet.iperf = using(0.0), using(["0 Mbits/sec"] * 2)

    def _add_containernet(self) -> None:
        """That fork of Mininet adds a kind of host, and builds its networks in the same way."""
        from mininet import net, node

        vars(net).setdefault("Containernet", net.Mininet)
        vars(node).setdefault("Docker", node.Host)
        net.Mininet.addDocker = net.Mininet.addHost
