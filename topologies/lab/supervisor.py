"""Builds a lab from inside its namespaces, then takes orders for it."""

import os
import re
import select
import socket
import subprocess
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from topologies.errors import LabError, QoslabError
from topologies.lab import control, daemons, monitoring
from topologies.lab.brokers import Brokers
from topologies.lab.control import (
    Describe,
    Description,
    Failure,
    Line,
    Order,
    Progress,
    SetBroker,
    SetLabLink,
    SetSwitch,
)
from topologies.lab.network import Network, has_netem
from topologies.lab.openvswitch import BUFFERS_REMEDY, SMALL_BUFFERS, OpenVSwitch, choose_datapath
from topologies.lab.prompt import Prompt
from topologies.lab.spec import (
    FLOW_SOCKET,
    STATE_DIR,
    BrokerStatus,
    DaemonStatus,
    HostStatus,
    LabSpec,
    LabStatus,
    SwitchStatus,
)
from topologies.subnets import Subnets
from topologies.system import kernel, linux, meters, tools
from topologies.units import format_rate

_SETTLE_S = 20
_FILLABLE_BPS = 10**8


class Outside(NamedTuple):
    """Open descriptors of the network and the /proc that the lab has left."""

    network: int
    proc: int

    def pid(self, inner_pid: int) -> int:
        pidfd = os.pidfd_open(inner_pid)
        try:
            # A /proc gives process ids as its own namespace counts them.
            with os.fdopen(os.open(f"self/fdinfo/{pidfd}", os.O_RDONLY, dir_fd=self.proc)) as info:
                return int(re.findall(r"^Pid:\s*(-?\d+)", info.read(), re.MULTILINE)[0])
        finally:
            os.close(pidfd)


class Supervisor:
    def __init__(self, spec: LabSpec, outside: Outside) -> None:
        self._spec = spec
        self._topology = spec.topology
        self._outside = outside
        self._daemons: list[daemons.Daemon] = []
        self._notes: list[str] = []
        self._prometheus: str | None = None
        self._grafana: str | None = None
        self._switches_down: set[str] = set()
        self._one_fault_at_a_time = threading.Lock()

    def run(self, starter: Line, prompt: tuple[str, ...]) -> None:
        listener = self._claim_name()
        self._build(lambda step: starter.send(Progress(step)))
        if self._spec.monitoring:
            starter.send(Progress("starting Prometheus"))
            self._monitor(Path(self._spec.monitoring))
        self._offer_flow_service()
        for daemon in self._daemons:
            threading.Thread(target=daemon.watch, daemon=True).start()
        threading.Thread(target=self._serve, args=(listener,), daemon=True).start()
        starter.send(self._describe())
        starter.receive()  # it closes the connection once it has told the user
        if prompt:
            Prompt(self._network.mininet, prompt, self._spec.name, self._outside.network)
        else:
            threading.Event().wait()

    def _claim_name(self) -> socket.socket:
        name = self._spec.name
        with linux.in_network(self._outside.network):
            listener = socket.socket(socket.AF_UNIX)
        try:
            listener.bind(control.address_of(name))
        except OSError:
            raise LabError(
                f"a lab named {name!r} is running already: end it with "
                f"`down --name {name}`, or give this one another --name"
            ) from None
        listener.listen(1024)
        return listener

    def _build(self, progress: Callable[[str], None]) -> None:
        topology = self._topology
        linux.allow_many_files()
        self._datapath, self._netem = choose_datapath(self._spec.datapath), has_netem()
        if not self._netem and any(link.delay_ms or link.loss for link in topology.links):
            self._notes.append(f"this kernel has no netem: {kernel.NETEM.effect}")
        if self._datapath == "kernel":
            self._notes += meters.warnings()
        if any(link.capacity_bps > _FILLABLE_BPS for link in topology.links):
            self._notes.append(
                f"an emulator may not fill links above {format_rate(_FILLABLE_BPS)}: to see "
                "congestion, add --scale 10M"
            )
        progress(f"starting Open vSwitch ({self._datapath} datapath) and the brokers")
        self._ovs = OpenVSwitch()
        self._brokers = Brokers(self._spec.controllers, self._outside.network, self._datapath)
        brokers = self._brokers.of_area.values()
        for broker in brokers:
            broker.start()
        self._daemons += self._ovs.database, self._ovs.switch, self._brokers.agent, *brokers
        progress("building the switches and their queues")
        self._network = Network(self._spec, self._datapath, self._netem)
        self._host_pids = {
            host.name: self._outside.pid(self._network.pid_of(host.name)) for host in topology.hosts
        }
        self._brokers.agent.start()
        progress("waiting for the brokers to confirm the links")
        # A link with heavy loss may never be confirmed, and must not keep the lab from starting.
        lossy = [list(link.ends) for link in topology.links if self._netem and link.loss > 0.2]

        def obstacle() -> str | None:
            for daemon in self._daemons:
                daemon.check_alive()
            return self._unsettled(
                lambda h: all(ends in lossy for ends in h["links_down"]) and not h["unmeasured"]
            )

        tools.wait_until(obstacle, 60 + len(topology.switches))
        self._see_traffic_flow()
        self._tune_switch_daemon()
        for daemon in (self._ovs.database, self._ovs.switch):
            daemon.recovery += (
                self._ovs.await_configuration,
                self._tune_switch_daemon,
                lambda: "the queues are not repaired" if self._network.queues.tune() else None,
                lambda: self._unsettled(lambda _: True),
            )

    def _tune_switch_daemon(self) -> None:
        self._ovs.favour_forwarding(self._datapath)
        ports = self._topology.ports.items()
        interfaces = [self._network.interface(switch, to) for switch, tos in ports for to in tos]
        if self._datapath == "user" and interfaces:
            try:
                self._ovs.widen_buffers(interfaces[0])
            except OSError as error:
                note = (
                    f"cannot enlarge the userspace datapath's buffers ({error.strerror}), "
                    f"so {SMALL_BUFFERS}: {BUFFERS_REMEDY}"
                )
                if note not in self._notes:
                    self._notes.append(note)

    def _monitor(self, files: Path) -> None:
        def start(name: str, command: Sequence[str]) -> daemons.Daemon:
            def launch() -> "subprocess.Popen[bytes]":
                with linux.in_network(self._outside.network):
                    return daemons.start_daemon(name, command)

            self._daemons.append(server := daemons.Daemon(name, name, launch))
            server.start()
            return server

        with linux.in_network(self._outside.network):
            self._prometheus = monitoring.start_prometheus(
                start, files, self._brokers.ports, self._spec.controllers.token
            )
            self._grafana = monitoring.start_grafana(start, files, self._prometheus)
        if not self._grafana:
            self._notes.append(monitoring.NO_GRAFANA)

    def _see_traffic_flow(self) -> None:
        topology = self._topology
        first_host = {host.switch: host for host in reversed(topology.hosts)}
        why_not = Subnets(topology).why_not_covered
        for link in topology.links:
            if not link.loss and all(end in first_host for end in link.ends):
                src, dst = (first_host[end] for end in link.ends)
                if why_not(src.name, dst.name) or why_not(dst.name, src.name):
                    continue
                with linux.in_network_of(self._network.pid_of(src.name)):
                    if not tools.succeeds("ping", "-c", "1", "-i", "0.2", "-w", "20", dst.ip):
                        raise LabError(
                            f"the switches are up, but {src.name} cannot ping {dst.name}"
                        )
                return

    def _unsettled(self, expected: Callable[[dict[str, Any]], bool]) -> str | None:
        """What keeps the running brokers from agreeing with each other and with the switches."""
        stopped = [area for area in self._topology.areas if not self._brokers.of_area[area].pid]
        for area in self._topology.areas:
            if area in stopped:
                continue
            if (health := self._brokers.health(area)) is None:
                return f"the broker of area {area} does not answer"
            missing = set(health["switches_away"]) - self._switches_down
            unsure = [k for k in health["links_unconfirmed"] if not self._switches_down >= set(k)]
            waiting = missing or unsure or not health["settled"]
            if waiting or health["brokers_away"] != stopped or not expected(health):
                return f"the broker of area {area} still reports {health}"
        return None

    def _offer_flow_service(self) -> None:
        """Most labs never need it, so it starts when the first order waits."""
        listener = socket.create_server(str(FLOW_SOCKET), family=socket.AF_UNIX)

        def launch() -> "subprocess.Popen[bytes]":
            lab_file, fd = STATE_DIR / "lab.json", listener.fileno()
            lab_file.write_bytes(msgspec.json.encode(self._describe(inside=True)))
            command = [*self._spec.controllers.flow_service, str(lab_file), str(fd)]
            return daemons.start_daemon("flows", command, [fd])

        def await_order() -> None:
            waiting = select.poll()  # a large lab's descriptors are too high for select()
            waiting.register(listener, select.POLLIN)
            waiting.poll()
            service.start()

        self._daemons.append(service := daemons.Daemon("flows", "the flow service", launch))
        threading.Thread(target=await_order, daemon=True).start()

    def _serve(self, listener: socket.socket) -> None:
        while True:
            threading.Thread(target=self._answer, args=(listener.accept()[0],), daemon=True).start()

    def _answer(self, sock: socket.socket) -> None:
        line = Line(sock)
        sock.settimeout(10)
        with sock, suppress(OSError, msgspec.DecodeError):
            order: Order = msgspec.json.Decoder(Order).decode(line.receive())
            try:
                if isinstance(order, Describe):
                    # The id of a process outside our PID namespace reads as 0.
                    inside = order.local_pids and control.peer_of(sock)[0] != 0
                    line.send(self._describe(inside, order.ask_daemons))
                    return
                if control.peer_of(sock)[1] != 0:
                    raise LabError("injecting a fault needs root: run it again with sudo")
                if not self._one_fault_at_a_time.acquire(timeout=3 * _SETTLE_S):
                    raise LabError("the lab is still busy with other faults: try again")
                try:
                    self._inject(order)
                finally:
                    self._one_fault_at_a_time.release()
                line.send(self._describe())
            except QoslabError as error:
                line.send(Failure.of(error))

    def _inject(self, order: SetLabLink | SetSwitch | SetBroker) -> None:
        """Returns when the brokers that are running have dealt with it."""
        if isinstance(order, SetLabLink):
            link, up = self._topology.link(order.a, order.b), order.up
            self._network.set_link(link, up)
            if self._brokers.of_area[link.area].pid:
                ends = list(link.ends)
                tools.wait_until(
                    lambda: self._unsettled(lambda h: (ends in h["links_down"]) != up), _SETTLE_S
                )
            return
        if isinstance(order, SetSwitch):
            self._set_switch(order.name, order.up)
            return
        area, running = order.area, order.running
        self._topology.check_area(area)
        broker = self._brokers.of_area[area]
        (broker.start if running else broker.stop)()

        def obstacle() -> str | None:
            if running:
                broker.check_alive()
            return self._unsettled(lambda _: True)

        tools.wait_until(obstacle, _SETTLE_S)

    def _set_switch(self, name: str, up: bool) -> None:
        self._topology.check_switch(name)
        (self._switches_down.discard if up else self._switches_down.add)(name)
        self._network.set_switch(name, up)
        links = [list(link.ends) for link in self._topology.links if name in link.ends]
        tools.wait_until(
            lambda: self._unsettled(lambda h: up != any(k in h["links_down"] for k in links)),
            _SETTLE_S,
        )

    def _describe(self, inside: bool = False, ask_daemons: bool = False) -> Description:
        topology, network = self._topology, self._network

        def pid_of(daemon: daemons.Daemon) -> int | None:
            with suppress(ProcessLookupError):
                if pid := daemon.pid:
                    return pid if inside else max(0, self._outside.pid(pid)) or None
            return None

        with ThreadPoolExecutor(len(self._daemons)) as pool:  # each that hangs takes its time
            problems = list(pool.map(lambda daemon: daemon.problem(ask_daemons), self._daemons))
        brokers = []
        for area, port in self._brokers.ports.items():
            pid, api = pid_of(self._brokers.of_area[area]), f"http://127.0.0.1:{port}"
            brokers.append(BrokerStatus(area, pid, api, f"{api}/metrics"))
        hosts = tuple(
            HostStatus(
                name=host.name,
                ip=host.ip,
                switch=host.switch,
                area=topology.home_of[host.switch],
                node=network.nodes[host.name],
                pid=network.pid_of(host.name) if inside else self._host_pids[host.name],
            )
            for host in topology.hosts
        )
        switches = tuple(
            SwitchStatus(
                name,
                network.nodes[name],
                dpid,
                {towards: network.interface(name, towards) for towards in topology.ports[name]},
            )
            for name, dpid in topology.dpids.items()
        )
        status = LabStatus(
            name=self._spec.name,
            topology=topology.name,
            api=next((broker for broker in brokers if broker.pid), brokers[0]).api,
            datapath=self._datapath,
            netem=self._netem,
            pid=os.getpid() if inside else self._outside.pid(os.getpid()),
            hosts=hosts,
            switches=switches,
            brokers=tuple(brokers),
            queues={q.name: q.number for port in self._spec.ports[:1] for q in port.shape.queues},
            notes=tuple(self._notes),
            prometheus=self._prometheus,
            grafana=self._grafana,
            agent_pid=pid_of(self._brokers.agent),
            daemons=tuple(
                DaemonStatus(it.name, pid_of(it), it.restarts, it.last_end, problem)
                for it, problem in zip(self._daemons, problems, strict=True)
            ),
        )
        return Description(status, topology)
