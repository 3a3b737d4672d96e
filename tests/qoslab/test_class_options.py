import pytest

from controller.routing.congestion import ClassRouting, Indexes
from qoslab.cli.class_options import parse_class_options
from topologies.errors import InputError


def test_no_option_gives_the_defaults():
    assert parse_class_options([]) == ClassRouting()


def test_each_option_sets_its_field():
    options = ["window=5", "T1=40%", "t2=10%", "transition=12.5", "disjoint=yes"]
    assert parse_class_options(options) == ClassRouting(5, 0.4, 0.1, 12.5, disjoint=True)


def test_a_classs_weights_leave_the_others_alone():
    weights = dict(parse_class_options(["ef=0.2,1", "af1=1,0"]).weights)
    changed = {"ef": Indexes(delay=0.2, loss=1), "af1": Indexes(delay=1, loss=0)}
    assert weights == dict(ClassRouting().weights) | changed


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ("windw=5", "did you mean 'window'"),
        ("window", "write it like window=20"),
        ("window=0", "write it like window=20"),
        ("t1=0.3", "t1: '0.3' needs a percent sign"),
        ("disjoint=maybe", "write it like disjoint=yes"),
        ("ef=1", "write it like ef=1,0.5"),
    ],
)
def test_a_bad_option_is_named(option, complaint):
    with pytest.raises(InputError, match=f"^--class-option: .*{complaint}"):
        parse_class_options([option])
