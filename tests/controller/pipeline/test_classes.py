import pytest

from controller.pipeline.classes import parse_class
from topologies.errors import InputError


def test_a_class_has_one_spelling():
    typed = [" EF ", "AF41", "af2", "af", "Best-Effort"]
    assert [parse_class(text) for text in typed] == ["ef", "af4", "af2", "af1", "be"]


def test_a_bad_class_is_told_the_way_out():
    with pytest.raises(InputError, match="choose from ef, af4"):
        parse_class("gold")
