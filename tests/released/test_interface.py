"""Nothing that a release offered has gone or changed. Additions are free."""

from ast import literal_eval

import pytest

from tests.released.interface import PARTS


def is_now_optional(line, today):
    """An argument that was required may have got a default, which breaks no caller."""
    name, requires, needed = line.partition(" requires [")
    if not requires:
        return line.endswith(")") and any(now.startswith(f"{line[:-1]}=") for now in today)
    lists = (now.removeprefix(name + requires) for now in today if now.startswith(name + requires))
    return any(set(literal_eval(f"[{now}")) <= set(literal_eval(f"[{needed}")) for now in lists)


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_released_is_still_there(release, part):
    recorded = (release / "interface" / f"{part}.txt").read_text().splitlines()
    today = set(PARTS[part](release))
    gone = [line for line in recorded if line not in today and not is_now_optional(line, today)]
    assert not gone, "gone or changed:\n" + "\n".join(gone)


def test_the_fixture_hands_its_arguments_to_the_lab(start_lab):
    with pytest.raises(pytest.fail.Exception, match="no-such-network"):
        start_lab("no-such-network")
    with pytest.raises(pytest.fail.Exception, match="no-such-datapath"):
        start_lab("mci", datapath="no-such-datapath")
