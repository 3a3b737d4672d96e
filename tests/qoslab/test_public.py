"""What `import qoslab` offers, what it costs, and how it lives beside a user's own files."""

import subprocess
import sys

import pytest

import qoslab
from tests.support.cli import qoslab as cli
from tests.support.manual import ROOT

SIBLINGS = "controller", "topologies", "traffic", "grafana"


def python(*words, cwd=None):
    return subprocess.run([sys.executable, *words], cwd=cwd, capture_output=True, text=True)


@pytest.fixture
def crowded(tmp_path):
    for name in SIBLINGS:
        (tmp_path / f"{name}.py").write_text("MINE = True\n")
    return tmp_path


def test_every_public_name_and_method_is_in_the_manual():
    page = (ROOT / "docs/python.md").read_text()
    for name in qoslab.__all__:
        assert getattr(qoslab, name).__name__ == name
        assert f"`{name}" in page
    for name in [*vars(qoslab.Lab), *vars(qoslab.Client)]:
        assert name.startswith("_") or f"`{name}" in page or f"`Lab.{name}" in page
    assert not hasattr(qoslab, "Labb")


def test_the_package_and_the_plugin_import_nothing_else():
    script = (
        "import sys, pytest; before = set(sys.modules); import qoslab._pytest_plugin; "
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    assert set(python("-c", script).stdout.split()) - sys.stdlib_module_names == {"qoslab"}


def test_a_client_imports_nothing_heavy():
    imported = python("-c", "import sys; from qoslab import Client; print(*sys.modules)").stdout
    assert "msgspec" in imported.split()
    assert set(imported.split()).isdisjoint({"os_ken", "mininet", "flask", "networkx", "numpy"})


def test_files_named_like_our_packages_hide_nothing(crowded):
    assert "hbb-example" in cli("topology", "show", "hbb-example", cwd=crowded).stdout
    done = python("-c", "from qoslab import Client, Lab; print(Lab.__name__)", cwd=crowded)
    assert done.stdout == "Lab\n", done.stderr


def test_a_program_that_has_imported_such_a_file_is_told_to_rename_it(crowded):
    done = python("-c", "import traffic; from qoslab import Lab", cwd=crowded)
    assert f"({crowded / 'traffic.py'}): rename yours" in done.stderr


def test_the_plugin_leaves_another_projects_modules_alone(crowded):
    (crowded / "test_it.py").write_text("import controller\ndef test(): assert controller.MINE\n")
    assert "1 passed" in python("-m", "pytest", cwd=crowded).stdout


def test_a_lab_that_cannot_start_fails_the_test_with_the_reason_alone(tmp_path):
    (tmp_path / "test_it.py").write_text("def test(start_lab): start_lab('hbb-exampel')\n")
    said = python("-m", "pytest", cwd=tmp_path).stdout
    assert "1 failed" in said
    assert "did you mean 'hbb-example'?" in said
    assert "reader.py" not in said


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"policy": "reserv"}, "did you mean 'reserve'"),
        ({"datapath": "kernal"}, "did you mean 'kernel'"),
    ],
)
def test_bad_options_are_refused_before_anything_starts(options, complaint):
    with pytest.raises(qoslab.InputError, match=complaint):
        qoslab.Lab("mci", **options)


def test_an_algorithm_in_a_file_named_like_our_package_is_told_why_it_is_not_found(crowded):
    words = "simulate", "ring:3", "--requests", "cbr", "--routing", "traffic:best"
    assert "called 'traffic': rename your file" in cli(*words, cwd=crowded, code=2).stderr
