"""Model switches, which hold the rules that brokers in memory send them."""

from collections import defaultdict

from controller.pipeline.lsp import Hop, Steer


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

    def wanted_by(self, area):
        """What its broker has last sent, whether or not the switches have it yet."""
        return self._wanted[area].values()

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

    def follow_despite(self, ingress, cuts):
        """The switches that a packet visits. It takes a backup path where it must and can."""
        path, rule = [ingress.switch], ingress
        while rule and rule.next_switch:
            ways = (way for way in (rule, rule.backup) if way)
            if not (way := next((w for w in ways if {path[-1], w.next_switch} not in cuts), None)):
                break
            path.append(way.next_switch)
            _, rule = self.installed.get((way.next_switch, way.next_label), (None, None))
        return tuple(path)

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
