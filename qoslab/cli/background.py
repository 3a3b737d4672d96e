"""`send --background` and `send --stop`. They ask the lab itself, so they need no broker."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

from controller.api.flows import (
    FlowOrder,
    FlowRequest,
    FlowView,
    ListFlows,
    StartFlow,
    StopFlow,
    ask_lab,
)
from qoslab.cli.output import report, say
from topologies.lab.handle import LabHandle
from topologies.lab.spec import FLOW_SOCKET
from topologies.units import format_rate
from traffic.packets.sources import two_hosts


def start_flow(lab: LabHandle, request: FlowRequest, as_json: bool) -> None:
    (flow,) = _ask(lab, StartFlow(request))
    text = f"sending {_title(flow)} for {flow.duration_s:g} s: `send --stop` ends it"
    report(_identity(flow) | {"status": "sending", "duration_s": flow.duration_s}, text, as_json)


def stop_flows(lab: LabHandle, hosts: tuple[str, ...], as_json: bool) -> None:
    flows = [flow for flow in _ask(lab, ListFlows()) if flow.running]
    if hosts:
        ends = two_hosts(lab.topology, *hosts)
        flows = [flow for flow in flows if (flow.src, flow.dst) == ends]
    if not flows:
        say("no such flow is sending" if hosts else "no flow is sending in the background")
    with ThreadPoolExecutor() as pool:  # each one waits a moment for its missing packets
        for stopped in pool.map(lambda flow: _ask(lab, StopFlow(flow.id)), flows):
            for flow in stopped:
                _print_stopped(flow, as_json)


def _print_stopped(flow: FlowView, as_json: bool) -> None:
    if not (got := flow.result):
        say(f"note: there are no figures for {_title(flow)}: {flow.error or 'it is still ending'}")
    else:
        text = f"stopped {_title(flow)}: {got.received} of {got.sent} packets arrived"
        report(_identity(flow) | asdict(got), text, as_json)


def _ask(lab: LabHandle, order: FlowOrder) -> list[FlowView]:
    """The lab has a /run of its own, which root can reach through any of the lab's processes."""
    return ask_lab(order, f"/proc/{lab.status.pid}/root{FLOW_SOCKET}")


def _title(flow: FlowView) -> str:
    return f"{flow.profile or format_rate(flow.rate_bps)} from {flow.src} to {flow.dst} ({flow.to})"


def _identity(flow: FlowView) -> dict[str, object]:
    return {"id": flow.id, "src": flow.src, "dst": flow.dst, "to": flow.to}
