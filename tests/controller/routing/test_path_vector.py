"""MCQoS agents, driven by hand."""

from controller.routing.path_vector import McqosAgent, PathVector


def route(path, delay_ms, width_bps):
    return PathVector(tuple(path), delay_ms, width_bps, 0.0)


def test_two_agents_settle_when_each_needs_the_other_for_one_metric():
    """The quick way to A is through B and the wide one through E, round a ring."""
    c, d = McqosAgent("C"), McqosAgent("D")
    for agent, others in ((c, "BD"), (d, "CE")):
        for other in others:
            agent.set_link(other, route(agent.name + other, 0, 45))
    c.hear("B", {"A": (route("BA", 0, 25), route("BCDEA", 50, 45), route("BA", 0, 25))})
    d.hear("E", {"A": (route("EDCBA", 0, 25), route("EA", 50, 45), route("EDCBA", 0, 25))})
    c.hear("D", {"A": (route("DCBA", 0, 25), route("DEA", 50, 45), route("DCBA", 0, 25))})
    d.hear("C", c.advertise())
    c.hear("D", {"A": ()})
    for _ in range(10):
        from_c, from_d = c.advertise(), d.advertise()
        c.hear("D", from_d)
        d.hear("C", from_c)
    assert not from_c
    assert not from_d
    assert ["".join(best.path) for best in c.advertised["A"]] == ["CBA", "CDEA", "CBA"]
    assert ["".join(best.path) for best in d.advertised["A"]] == ["DCBA", "DEA", "DCBA"]
