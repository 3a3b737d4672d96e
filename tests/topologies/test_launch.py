import re

from tests.support.manual import ROOT


def test_topologies_starts_no_module_above_it():
    """The import check cannot see a module that is named in a string."""
    source = "".join(path.read_text() for path in (ROOT / "topologies").rglob("*.py"))
    assert set(re.findall(r'python_command\(\s*"(\w+)', source)) == {"topologies"}
