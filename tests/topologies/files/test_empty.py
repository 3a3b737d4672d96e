"""A file with nothing but comments and white space, of every kind that is read."""

import pytest

from controller.api.access import read_access
from tests.support.samples import written
from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.experiments.study import Effort
from traffic.experiments.study_file import read_study
from traffic.workloads.workload_file import load_workload

ENDINGS = "yaml", "json", "mn", "csv", "txt", "gml", "graphml", "xml", "graph", "demands", "net"
READERS = [
    *((ending, lambda path: load_topology(str(path))) for ending in ENDINGS),
    ("yaml", read_access),
    ("yaml", lambda path: read_study(path, Effort())),
    *((e, lambda path: load_workload(str(path), load_topology("ring:3"))) for e in ("yaml", "csv")),
]


@pytest.mark.parametrize("text", ["", "#\tlater\n \t\n", "\t// later\r\n", "<!-- later -->\n"])
def test_it_is_called_empty(tmp_path, text):
    for ending, read in READERS:
        (path := tmp_path / f"new.{ending}").write_text(text)
        with pytest.raises(InputError, match=f"new.{ending}: the file is empty"):
            read(path)


def test_so_is_a_script(tmp_path):
    (tmp_path / "new.py").write_text("# later\n")
    with pytest.raises(InputError, match="the file is empty"):
        load_topology(None, tmp_path, custom="new.py")


def test_a_tab_before_a_comment_or_alone_does_not_indent_anything(tmp_path):
    text = "\t\nlinks:\n\t# the trunk\n  - {ends: [A, B], capacity: 1M}\n"
    assert written(tmp_path, "net.yaml", text).switches == ("A", "B")
