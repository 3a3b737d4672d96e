"""What is written to a switch must read back equal, or each reconnection would rewrite it."""

import pytest
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from controller.apps import decode
from controller.apps.encode import encode_mod
from controller.brokers.settings import Settings
from controller.pipeline.entries import Failover, FlowEntry, Meter, PacketMeter, match
from controller.pipeline.lsp import Hop, Ingress
from controller.pipeline.lsp_ping import LspPing
from controller.pipeline.sync import TableMod
from controller.pipeline.tables import Pipeline
from controller.routing.best_effort import tree_to
from tests.support.graphs import graph_of
from topologies.reader import load_topology

TOPOLOGY = load_topology("hbb-example")
DATAPATH = ProtocolDesc(ofp.OFP_VERSION)
DATAPATH.id = 0xAB
COOKIE = decode.cookie_of(1)


def on_the_wire(verb, entry):
    return bytes(encode_mod(TableMod(verb, entry), COOKIE).buf)


def flow_mod(verb, flow):
    data = on_the_wire(verb, flow)
    return ofproto_parser.msg(DATAPATH, *ofproto_parser.header(data), data)


def test_every_kind_of_flow_reads_back_equal():
    pipeline = Pipeline(TOPOLOGY, Settings().queue_plan(TOPOLOGY), 0)
    rules = [Hop("C", 16, "D", 2**20 - 1), Hop("D", 17)]
    for packets in ("ip", "icmp", "tcp:80", "udp:65535"):
        rules.append(Ingress("A", "h1", "h4", packets, "af2", 10**6, 1000, "C", 16))
    entries, graph = list(pipeline.base("D")), graph_of(TOPOLOGY, down=[("C", "D")])
    for root in TOPOLOGY.switches:
        place = tree_to(graph, root, ["D"])["D"]
        entries += [*pipeline.routes("D", root, place), *pipeline.floods("D", root, place)]
    entries += LspPing(TOPOLOGY, 0).entries("D")
    entries += [entry for rule in rules for entry in pipeline.entries(rule)]
    flows = [entry for entry in entries if isinstance(entry, FlowEntry)]
    assert [decode.decode_flow(flow_mod("add", flow)) for flow in flows] == flows
    for flow in flows:
        theirs = flow_mod("add", flow)
        theirs.match = parser.OFPMatch(**dict(flow.match))  # in os-ken's own order
        theirs.buf = None
        theirs.serialize()
        assert theirs.buf == on_the_wire("add", flow)


def test_a_group_is_written_as_os_ken_would():
    group = Failover(7, ((1, (("mpls_label", 16), ("output", 1))), (2, (("output", 2),))))
    actions = [parser.OFPActionSetField(mpls_label=16), parser.OFPActionOutput(1)]
    buckets = [
        parser.OFPBucket(watch_port=1, actions=actions),
        parser.OFPBucket(watch_port=2, actions=[parser.OFPActionOutput(2)]),
    ]
    theirs = parser.OFPGroupMod(DATAPATH, ofp.OFPGC_MODIFY, ofp.OFPGT_FF, 7, buckets)
    theirs.serialize()
    assert theirs.buf == on_the_wire("modify", group)


@pytest.mark.parametrize("meter", [Meter(1000, 2000, 237), PacketMeter(60900, 80, 100)])
def test_a_meter_reads_back_equal(meter):
    # After the header, a meter's modification and its description differ only in the first field.
    body = on_the_wire("add", meter)[ofp.OFP_HEADER_SIZE :]
    config = parser.OFPMeterConfigStats.parser(len(body).to_bytes(2, "big") + body[2:], 0)
    assert decode.decode_meter(config) == meter


def test_a_delete_takes_one_flow_and_only_this_brokers():
    message = flow_mod("delete", FlowEntry(5, 1, match(eth_type=0x8847, mpls_label=16)))
    assert message.command == ofp.OFPFC_DELETE_STRICT
    owners = [decode.cookie_of(area) & message.cookie_mask for area in (0, 1, 2, 2**32 - 1)]
    assert [cookie == message.cookie for cookie in owners] == [False, True, False, False]


@pytest.mark.parametrize(
    "instruction",
    [
        parser.OFPInstructionWriteMetadata(1, 1),
        parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionGroup(1)]),
    ],
    ids=["instruction", "action"],
)
def test_a_flow_that_someone_changed_reads_back_different(instruction):
    flow = FlowEntry(0, 1, match(in_port=1))
    message = flow_mod("add", flow)
    message.instructions.append(instruction)
    found = decode.decode_flow(message)
    assert found.key == flow.key and found != flow


def test_a_probe_names_its_switch_and_port_and_a_piece_of_one_names_none():
    frame = decode.encode_probe(DATAPATH, 12).data
    assert decode.decode_probe(frame) == (0xAB, 12)
    assert {decode.decode_probe(frame[:length]) for length in range(40)} == {None}
    assert decode.decode_probe(frame.replace(b"dpid:", b"host:")) is None
