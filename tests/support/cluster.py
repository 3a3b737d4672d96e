"""All the brokers of a network in memory, with a virtual clock and model switches.

Nothing that a broker sends or programs happens by itself. It waits in `Cluster.pending` until a
test, or a seeded `Schedule`, delivers, repeats, refuses or drops it.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import count, pairwise
from random import Random

import msgspec

from controller.brokers.broker import AUDIT_INTERVAL_S, Broker
from controller.brokers.messages import Envelope
from controller.brokers.node import Announce, Program, Relay, Send, Write
from controller.brokers.records import Outcome, Record, Request, Status, home_in_id
from controller.brokers.settings import Settings
from controller.pipeline.lsp import Hop, Ingress, Steer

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


def over_the_wire(value, kind):
    return msgspec.json.decode(msgspec.json.encode(value), type=kind)


def _key(rule):
    if isinstance(rule, Hop):
        return rule.switch, rule.label
    if isinstance(rule, Steer):
        return rule.switch, rule.dst_switch, rule.traffic_class
    return rule.switch, rule.src, rule.dst, rule.match


class Switches:
    """As in OpenFlow: one connection's changes take effect in order, an add replaces whatever
    has the same match, and a delete takes only an entry with the sender's cookie."""

    def __init__(self):
        self.installed = {}  # key: (area, rule)
        self._wanted = defaultdict(dict)
        self._queued = defaultdict(list)

    @property
    def rules(self):
        return [rule for _, rule in self.installed.values()]

    def send(self, area, program):
        for rules, present in ((program.remove, False), (program.add, True)):
            for rule in rules:
                self._queued[area, rule.switch].append((program.ticket, rule, present))
                if present:
                    self._wanted[area][_key(rule)] = rule
                else:
                    self._wanted[area].pop(_key(rule), None)

    def apply(self, area, program):
        """Carries out a program, and all that was sent to the same switches before it."""
        for switch in {rule.switch for rule in program.add + program.remove}:
            queue = self._queued[area, switch]
            while queue and queue[0][0] <= program.ticket:
                _, rule, present = queue.pop(0)
                if present:
                    self.installed[_key(rule)] = area, rule
                elif self.installed.get(_key(rule), (None,))[0] == area:
                    del self.installed[_key(rule)]

    def refuse(self, area, program):
        for rule in program.add + program.remove:
            queue = self._queued[area, rule.switch]
            queue[:] = [change for change in queue if change[0] != program.ticket]

    def forget(self, area):
        """The broker is gone. What it installed stays."""
        self._wanted.pop(area, None)
        self._drop_queues(area)

    def reconcile(self, area):
        """What happens when an area's switches connect again."""
        self._drop_queues(area)
        self.installed = {key: held for key, held in self.installed.items() if held[0] != area}
        self.installed |= {key: (area, rule) for key, rule in self._wanted[area].items()}

    def _drop_queues(self, area):
        for connection in [c for c in self._queued if c[0] == area]:
            del self._queued[connection]

    def follow(self, ingress):
        """The switches that a packet visits, and whether its label is popped at the last."""
        path, switch, label = [ingress.switch], ingress.next_switch, ingress.next_label
        while switch is not None:
            assert switch not in path, f"{ingress} loops"
            path.append(switch)
            if (switch, label) not in self.installed:
                return tuple(path), False
            _, hop = self.installed[switch, label]
            switch, label = hop.next_switch, hop.next_label
        return tuple(path), True

    def ways(self, ingress):
        """Its path, and the way that it takes with each one link of that cut."""
        path, _ = self.follow(ingress)
        found, rule = [path], ingress
        for place in range(len(path) - 1):
            if rule.backup:
                turned = Hop(path[place], 0, rule.backup.next_switch, rule.backup.next_label)
                found.append(path[:place] + self.follow(turned)[0])
            rule = self.installed[rule.next_switch, rule.next_label][1]
        return found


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
        self.limit_bps = {
            arc: topology.reservable_bps(link)
            for link in topology.limited_links
            for arc in link.arcs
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
        answer = self.call(_or_home(via, request.id), lambda broker: broker.desk.reserve(request))
        answer.then(self._heard)
        return answer

    def end(self, reservation_id, via=None):
        self._released.add(reservation_id)
        self.acknowledged.pop(reservation_id, None)
        home = home_in_id(reservation_id)
        return self.call(
            _or_home(via, reservation_id), lambda b: b.desk.release(home, reservation_id)
        )

    def reserve(self, src, dst, rate_bps, via=None, **fields):
        """Submits, and returns the decision that a faultless network leads to."""
        return self.result(self.submit(self.request(src, dst, rate_bps, **fields), via))

    def release(self, decision, via=None):
        (released,) = self.result(self.end(decision.request.id, via)).items
        return released

    def listed(self):
        replies = [self.result(broker.desk.show(area)) for area, broker in self.brokers.items()]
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
        for effect in broker.take_effects():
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
        return result

    def deliver(self, item):
        self.drop(item)
        self.repeat(item)

    def repeat(self, item):
        """Delivers a copy."""
        if isinstance(item, Confirmation):
            self.switches.apply(item.area, item.program)
            self.call(item.area, lambda broker: broker.programmed(item.program.ticket, None))
        elif item.to in self.brokers and item.sender in self.brokers[item.to].node.peers:
            self.call(item.to, lambda broker: broker.receive(item.sender, item.envelope))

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
            self.call(peer, lambda broker: broker.peer_down(area))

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
            self.call(peer, lambda broker: broker.peer_up(area))
            self.call(area, lambda broker, peer=peer: broker.peer_up(peer))

    def quieten(self):
        """Ends all faults, and waits out the time-outs and audits."""
        for area in self.topology.areas:
            if area not in self.brokers:
                self.start(area)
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
            owner, coordinator, home = broker.owner, broker.coordinator, broker.home
            state = {
                "records": self.disks[area],
                "holds": owner.held,
                "claims": [*owner.committed, *broker.booker.claims],
                "bookings": [
                    *broker.booker.bookings,
                    *coordinator._deciding,
                    *broker.placer.bookings,
                ],
                "reservations": [
                    *home.entries,
                    *home._flows,
                    *broker.placer.unsettled,
                    *home.troubled,
                ],
                "lsps": len(broker.booker.lsps),
                "labels": owner._labels.union(
                    *(p.used for p in broker.booker.lsps._pools.values())
                ),
                "meters": [meter for pool in home._meters.values() for meter in pool.used],
                "booked": {arc: bps for arc, bps in owner.ledger.booked_bps.items() if bps},
                "hints": [
                    arc
                    for arc, link in broker.lsdb.links.items()
                    if area in (0, broker.lsdb.owner[arc])
                    and link.available_bps != link.reservable_bps
                ],
            }
            found |= {f"{kind} in area {area}": value for kind, value in state.items()}
        return {what: value for what, value in found.items() if value}


def _or_home(via, reservation_id):
    return home_in_id(reservation_id) if via is None else via


@dataclass
class Schedule:
    """Picks what happens next. Each field after `random` is that fault's chance at a step."""

    cluster: Cluster
    random: Random
    delay: float = 0.0
    drop: float = 0.0
    repeat: float = 0.0
    refuse: float = 0.0
    crash: float = 0.0

    def step(self):
        cluster, random = self.cluster, self.random
        away = [area for area in cluster.topology.areas if area not in cluster.brokers]
        if away and (not cluster.brokers or random.random() < 0.05):
            cluster.start(random.choice(away))
        elif random.random() < self.crash:
            cluster.crash(random.choice(list(cluster.brokers)))
        elif random.random() < self.delay:
            cluster.elapse(random.choice([0.1, 1, 3, 6, 11, 31]))
        elif cluster.pending:
            item = random.choice(cluster.pending)
            if random.random() < self.drop:
                cluster.drop(item)
            elif random.random() < self.repeat:
                cluster.repeat(item)
            elif isinstance(item, Confirmation) and random.random() < self.refuse:
                cluster.refuse(item)
            else:
                cluster.deliver(item)
