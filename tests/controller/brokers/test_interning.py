import pytest

from controller.admission.route import Route
from controller.brokers.interning import RECENT, shared
from controller.brokers.records import Claim, Terms
from controller.pipeline.lsp import Backup, Hop
from tests.support.cluster import over_the_wire

HOPS = Hop("Rome", 300, "Oslo", 400, Backup("Bern", 500, turns_back=True)), Hop("Oslo", 400)


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (HOPS, tuple[Hop, ...]),
        (Route(("Rome", "Oslo"), (("Rome", "Bern", "Oslo"),)), Route),
        (((300, 400), ()), tuple[tuple[int, ...], ...]),
        (Claim(1, 0, (("Rome", "Oslo"),), 10**6, HOPS, Terms(1)), Claim),
        (10**6, int),
    ],
)
def test_equal_values_become_one_and_are_unchanged(value, kind):
    one, other = over_the_wire(value, kind), over_the_wire(value, kind)
    assert one is not other
    assert shared(one) is shared(other)
    assert repr(shared(one)) == repr(value)


def test_different_paths_share_their_links():
    kind = tuple[tuple[str, str], ...]
    short = shared(over_the_wire([("Rome", "Oslo")], kind))
    long = shared(over_the_wire([("Bern", "Rome"), ("Rome", "Oslo")], kind))
    assert short[0] is long[1]


def test_only_recent_values_are_kept():
    first = shared(Hop("Kyiv", 16))
    for label in range(RECENT):
        shared(Hop("Riga", label))
    assert shared(Hop("Kyiv", 16)) is not first
