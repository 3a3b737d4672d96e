"""All the brokers of a network in memory, with a virtual clock and model switches.

Nothing that a broker sends or programs happens by itself. It waits in `Cluster.pending` until a
test, or a seeded `Schedule`, delivers, repeats, refuses or drops it.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import count, pairwise

import msgspec

from controller.brokers.broker import AUDIT_INTERVAL_S, Broker
from controller.brokers.effects import Announce, Program, Relay, Send, Write
from controller.brokers.messages import Envelope
from controller.brokers.records import Outcome, Record, Request, Status, home_in_id
from controller.brokers.settings import Settings
from controller.pipeline.lsp import Ingress
from tests.support.switches import Switches

M = 1_000_000


@dataclass(eq=False)
class Message:
    sender: int
    to: int
    envelope: Envelope


@dataclass(eq=False)
class Confirmation:
    area: int
    program: Program


_decoder_of = cache(msgspec.json.Decoder)


def over_the_wire(value, kind):
    return _decoder_of(kind).decode(msgspec.json.encode(value))


class Cluster:
    def __init__(self, topology, **settings):
        self.topology = topology
        self.settings = Settings(**settings)
        self.now = 0.0
        self.brokers = {}
        self.switches = Switches()
        self.disks = {area: {} for area in topology.areas}
        self.pending = []
        self.announced = []  # (area, Announce)
        self.relayed = []
        self.acknowledged = {}  # id: the admission that its user heard, and has not released
        self._released = set()
        self._epochs = Counter()
        self._serial = count(1)
        self._links_down = set()
        self.partitions = []  # pairs of areas
        self._unheard = []
        self._last_writes = None
        self.limit_bps = {
            arc: topology.reservable_bps(link) for arc, link in topology.limited_arcs.items()
        }
        for area in topology.areas:
            self.start(area)
        self.settle()

    # What users do.

    def request(self, src, dst, rate_bps, **fields):
        """A request with an id and, unless one is given, a match of its own."""
        src, dst, serial = self.topology.host(src), self.topology.host(dst), next(self._serial)
        fields = {"id": f"{self.topology.home_of[src.switch]}-{serial}", **fields}
        fields.setdefault("match", f"udp:{serial}")
        return Request(src=src.name, dst=dst.name, rate_bps=rate_bps, **fields)

    def submit(self, request, via=None):
        """Returns a future. `via` is the area whose broker is asked: by default the home."""
        self._released.discard(request.id)

        def ask(broker):
            (answer := broker.frontend.reserve(request)).then(self._unheard.append)
            return answer

        return self.call(_or_home(via, request.id), ask)

    def end(self, reservation_id, via=None):
        self._released.add(reservation_id)
        self.acknowledged.pop(reservation_id, None)
        home = home_in_id(reservation_id)
        return self.call(
            _or_home(via, reservation_id), lambda b: b.frontend.release(home, reservation_id)
        )

    def reserve(self, src, dst, rate_bps, via=None, **fields):
        """Submits, and returns the decision that a faultless network leads to."""
        return self.result(self.submit(self.request(src, dst, rate_bps, **fields), via))

    def release(self, decision, via=None):
        (released,) = self.result(self.end(decision.request.id, via)).items
        return released

    def listed(self):
        replies = [self.result(broker.frontend.show(area)) for area, broker in self.brokers.items()]
        return [decision for reply in replies for decision in reply.items]

    def _heard(self, decision):
        request = decision.request
        booked = decision.outcome is Outcome.ADMITTED and not request.dry_run
        if booked and request.id not in self._released:
            self.acknowledged[request.id] = decision

    # What the network does.

    def call(self, area, action):
        """Feeds a broker one input, and takes up its effects."""
        broker = self.brokers[area]
        broker.advance(self.now)
        result = action(broker)
        effects, answers = self._take_effects(broker), self._unheard.copy()
        self._unheard.clear()
        if keep := self._last_writes:
            effects, answers = keep([e for e in effects if isinstance(e, Write)]), []
        for effect in effects:
            if isinstance(effect, Write):
                key = type(effect.record).__name__, effect.record.id
                if effect.keep:
                    self.disks[area][key] = over_the_wire(effect.record, Record)
                else:
                    self.disks[area].pop(key, None)
            elif isinstance(effect, Send):
                envelope = over_the_wire(effect.envelope, Envelope)
                self.pending.append(Message(area, effect.to, envelope))
            elif isinstance(effect, Program):
                self.switches.send(area, effect)
                self.pending.append(Confirmation(area, effect))
            elif isinstance(effect, Relay):
                self.relayed.append((area, effect.news))
            elif isinstance(effect, Announce):
                self.announced.append((area, effect))
        for decision in answers:
            self._heard(decision)
        return result

    def _take_effects(self, broker):
        return broker.take_effects()

    def deliver(self, item):
        self.drop(item)
        self.repeat(item)

    def repeat(self, item):
        """Delivers a copy."""
        if isinstance(item, Confirmation):
            self.switches.apply(item.area, item.program)
            self.call(item.area, lambda broker: broker.programmed(item.program.ticket, None))
        elif self._connected(item.to, item.sender) and not self._parted(item.to, item.sender):
            self.call(item.to, lambda broker: broker.receive(item.sender, item.envelope))

    def _connected(self, area, peer):
        return area in self.brokers and peer in self.brokers[area].node.peers

    def _parted(self, a, b):
        return (a, b) in self.partitions or (b, a) in self.partitions

    def notice(self, area, peer):
        """Each end of a broken connection finds out in its own time."""
        if self._connected(area, peer):
            self.call(area, lambda broker: broker.peer_down(peer))

    def heal(self, pair):
        self.partitions.remove(pair)
        self._connect(*pair)

    def _connect(self, a, b):
        if a in self.brokers and b in self.brokers and not self._parted(a, b):
            for area, peer in ((a, b), (b, a)):
                self.notice(area, peer)
                self.call(area, lambda broker, peer=peer: broker.peer_up(peer))

    def crash_during(self, item, random):
        """Its receiver dies with only some first part of the writes that it led to on disk."""
        area = item.area if isinstance(item, Confirmation) else item.to
        self._last_writes = lambda writes: writes[: random.randint(0, len(writes))]
        self.deliver(item)
        self._last_writes = None
        if area in self.brokers:
            self.crash(area)

    def drop(self, item):
        """A program whose confirmation is dropped may still take effect later."""
        self.pending.remove(item)

    def refuse(self, confirmation, error="a switch refused a flow"):
        self.drop(confirmation)
        area, program = confirmation.area, confirmation.program
        self.switches.refuse(area, program)
        self.call(area, lambda broker: broker.programmed(program.ticket, error))

    def settle(self, holding=lambda item: False):
        """Delivers in order all but what `holding` picks, and returns that."""
        while item := next((item for item in self.pending if not holding(item)), None):
            self.deliver(item)
        return list(self.pending)

    def result(self, future):
        self.settle()
        assert future.done, "the answer waits for a time-out"
        return future.value

    def elapse(self, seconds):
        self.now += seconds
        for area in self.brokers:
            self.call(area, Broker.tick)

    def pass_time(self, seconds):
        for _ in range(round(seconds * 10)):
            self.settle()
            self.elapse(0.1)
        self.settle()

    def impair(self, a, b, delay_ms):
        for _ in range(4):
            self.call(self.topology.link(a, b).area, lambda x: x.monitor.probed((a, b), delay_ms))

    def set_link(self, a, b, status):
        link = self.topology.link(a, b)
        (self._links_down.add if status is Status.DOWN else self._links_down.discard)(link)
        self.call(link.area, lambda broker: broker.link_changed(a, b, status))

    def crash(self, area):
        """Messages on their way stay so, and may reach the broker's next life."""
        del self.brokers[area]
        self.switches.forget(area)
        self.pending = [i for i in self.pending if isinstance(i, Message) or i.area != area]
        for peer in self.brokers:
            self.notice(peer, area)

    def start(self, area):
        self._epochs[area] += 1
        stored = sorted(self.disks[area].values(), key=lambda record: record.id)
        peers = list(self.brokers)
        self.brokers[area] = Broker(
            self.topology,
            area,
            self.settings,
            now=self.now,
            epoch=self._epochs[area],
            stored=stored,
        )
        self.call(area, lambda broker: None)
        self.switches.reconcile(area)
        for link in self.topology.links:
            if link.area == area:
                self.set_link(*link.ends, Status.DOWN if link in self._links_down else Status.UP)
        for peer in peers:
            self._connect(peer, area)

    def quieten(self):
        """Ends all faults, and waits out the time-outs and audits."""
        for area in self.topology.areas:
            if area not in self.brokers:
                self.start(area)
        for pair in self.partitions.copy():
            self.heal(pair)
        for _ in range(3):
            self.settle()
            self.elapse(AUDIT_INTERVAL_S)
        self.settle()
        for area in self.brokers:
            self.switches.reconcile(area)

    # What must hold. Overbooking is judged from the switches and the users, never the ledger.

    def check(self):
        carried = {}
        admitted_by_switches = []
        for key, (_, rule) in self.switches.installed.items():
            if isinstance(rule, Ingress):
                path, popped = self.switches.follow(rule)
                carried[key] = rule.rate_bps, path, popped
                admitted_by_switches.append((rule, path))
        self._check_load(admitted_by_switches)
        self._check_load((d.request, d.path) for d in self.acknowledged.values())
        for id, decision in self.acknowledged.items():
            request, path = decision.request, decision.path
            found = carried.get((path[0], request.src, request.dst, request.match))
            assert found == (request.rate_bps, path, True), f"{id} on {path} is lost: {found}"

    def _check_load(self, flows):
        load_bps = Counter()
        for flow, path in flows:
            for arc in pairwise((flow.src, *path, flow.dst)):
                load_bps[arc] += flow.rate_bps
        for arc, rate_bps in load_bps.items():
            assert rate_bps <= self.limit_bps.get(arc, rate_bps), f"{arc} is overbooked"

    def leftovers(self):
        """Whatever a network with no reservations should not have, by area and kind."""
        found = {"rules": self.switches.rules}
        for area, broker in self.brokers.items():
            owner, coordinator, headend = broker.owner, broker.coordinator, broker.headend
            state = {
                "records": self.disks[area],
                "holds": owner.held,
                "claims": [*owner.committed, *broker.two_phase.claims],
                "bookings": [
                    *broker.two_phase.bookings,
                    *coordinator._deciding,
                    *headend.paths._bookings,
                ],
                "reservations": [
                    *headend.tunnels,
                    *headend.tunnels._flows,
                    *headend.tunnels.unconfirmed,
                    *headend.tunnels.unchecked,
                    *headend.states.troubled,
                ],
                "lsps": len(broker.two_phase.lsps),
                "hops": len(owner.hops),
                "labels": [n for pool in broker.two_phase.lsps._pools.values() for n in pool.used],
                "meters": [
                    meter for pool in headend.tunnels._meters.values() for meter in pool.used
                ],
                "booked": {arc: bps for arc, bps in owner.bookings.ledger.booked.items() if bps},
                "backups": [*owner.bookings.ledger._failovers, *broker.lsdb.withdrawn],
                "bursts": {
                    queue: bits for queue, bits in owner.bookings.bursts.booked.items() if bits
                },
                "hints": [
                    arc
                    for arc, link in broker.lsdb.links.items()
                    if area in (0, broker.lsdb.owner[arc])
                    and (link.available_bps, link.free_bits)
                    != (link.reservable_bps, broker.lsdb.empty_bits[arc])
                ],
            }
            found |= {f"{kind} in area {area}": value for kind, value in state.items()}
        return {what: value for what, value in found.items() if value}


def _or_home(via, reservation_id):
    return home_in_id(reservation_id) if via is None else via
