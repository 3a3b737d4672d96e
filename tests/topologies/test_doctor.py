"""`doctor`, on described machines and on this one."""

import gzip
import os
import shutil
import subprocess
import sys

import pytest
from msgspec.structs import replace

from tests.support.cli import json_lines
from tests.support.manual import ROOT
from topologies.lab import doctor
from topologies.lab.doctor import Machine, findings
from topologies.system import kernel

ALL = {module.name: "present" for module in kernel.MODULES}
GOOD = Machine("Linux", "6.1", "3.11.2", True, (), "3.5.3", "2.3.0", ALL, True, True, "")


@pytest.mark.parametrize(
    ("changes", "expected", "remedy"),
    [
        ({}, {}, ""),
        ({"modules": ALL | {"openvswitch": "installed"}}, {}, ""),
        ({"system": "Darwin"}, {"system": "missing"}, "virtual machine"),
        (
            {"root": False, "namespace_error": None},
            {"root": "limited", "namespaces": "unknown"},
            "sudo",
        ),
        ({"namespace_error": "not permitted"}, {"namespaces": "missing"}, "--privileged"),
        ({"missing_tools": ("tc", "ping")}, {"tools": "missing"}, "install iproute2 iputils-ping"),
        ({"openvswitch": None}, {"Open vSwitch": "missing"}, "openvswitch-switch"),
        (
            {"modules": ALL | {"sch_netem": "absent"}},
            {"sch_netem": "limited"},
            "modprobe sch_netem",
        ),
        ({"modules": ALL | {"cls_u32": "absent"}}, {"cls_u32": "missing"}, "modprobe cls_u32"),
        ({"modules": ALL | {"sch_htb": "unknown"}}, {"sch_htb": "unknown"}, "on the host"),
        ({"tun": False}, {"tun": "limited"}, "modprobe tun"),
        (
            {"tun": False, "modules": ALL | {"openvswitch": "absent"}},
            {"openvswitch": "limited", "tun": "missing"},
            "modprobe",
        ),
        ({"borrows_sockets": False}, {"pidfd_getfd": "limited"}, "Linux 5.6"),
        ({"release": "5.12.19-generic"}, {"meters": "limited"}, "userspace datapath"),
        ({"release": "5.4.0-216-generic"}, {"meters": "limited"}, "later kernel"),
        ({"release": "5.13.0-rc1"}, {}, ""),
        *(
            ({"openvswitch": version}, {"meters": "limited"}, "3.3.7")
            for version in ("2.17.9", "3.1.0", "3.3.6", "3.4.4", "3.5")
        ),
        *(({"openvswitch": version}, {}, "") for version in ("3.3.7", "3.4.10", "3.6.0", "4.0")),
        (
            {"release": "5.4.0", "modules": ALL | {"openvswitch": "absent"}},
            {"openvswitch": "limited"},
            "modprobe",
        ),
    ],
)
def test_each_lack_has_its_effect_and_its_remedy(changes, expected, remedy):
    lacks = [found for found in findings(replace(GOOD, **changes)) if found.status != "ok"]
    assert {found.check: found.status for found in lacks} == expected
    assert all(found.effect and remedy in found.remedy for found in lacks)


@pytest.mark.parametrize(
    ("files", "state"),
    [
        ({}, "unknown"),
        ({"sys/module/veth/refcnt": "0"}, "present"),
        ({"proc/config.gz": "CONFIG_VETH=y\n"}, "present"),
        ({"lib/modules/6.1/modules.builtin": "kernel/net/veth.ko\n"}, "present"),
        ({"lib/modules/6.1/modules.dep": "kernel/net/veth.ko.xz:\n"}, "installed"),
        (
            {"lib/modules/6.1/modules.dep": "a/ibmveth.ko:", "boot/config-6.1": "CONFIG_VETH=m"},
            "absent",
        ),
        ({"proc/config.gz": "CONFIG_VETH=m\n"}, "unknown"),
        ({"boot/config-6.1": "# CONFIG_VETH is not set\n"}, "absent"),
    ],
)
def test_the_kernels_files_tell_of_a_module(tmp_path, files, state):
    for name, text in files.items():
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    assert kernel.module_state(kernel.VETH, "6.1", tmp_path) == state


def test_a_module_that_a_trial_would_load_is_not_tried(monkeypatch):
    states, tried = ALL | {"openvswitch": "installed", "sch_netem": "unknown"}, []
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(shutil, "which", lambda tool: tool)
    monkeypatch.setattr(kernel, "loads_modules", lambda: True)
    monkeypatch.setattr(kernel, "module_state", lambda module, _: states[module.name])
    monkeypatch.setattr(
        doctor, "_probe", lambda names: tried.extend(names) or ({"veth": False}, "")
    )
    assert doctor.examine().modules == states | {"veth": "absent"}
    assert tried == ["sch_htb", "cls_u32", "veth"]


def test_without_its_tools_this_machine_is_told_to_install_them():
    code = (
        "import os; from qoslab.cli import qoslab; os.environ['PATH'] = os.devnull; "
        "qoslab(['doctor', '--json'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    found = {line["check"]: line for line in json_lines(done)}
    assert (done.returncode, done.stderr) == (1, "")
    assert found["Python"]["found"] == sys.version.split()[0]
    assert "apt-get install mininet openvswitch-switch" in found["tools"]["remedy"]


def test_it_needs_none_of_the_modules_that_only_unix_has():
    code = (
        "import sys, platform, click, rich.console; "
        "sys.modules.update(dict.fromkeys(['fcntl', 'termios', 'resource', 'pty', 'mininet'])); "
        "sys.platform, platform.system = 'darwin', lambda: 'Darwin'; "
        "from qoslab.cli import qoslab; qoslab(['doctor'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "")
    assert "Darwin" in done.stdout
    assert "virtual machine" in done.stdout


def test_run_installs_no_system_package_for_it(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    scripts = {"python3": "exit 1", "apt-get": "", "install-packages": f"touch {tmp_path}/called"}
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run([tmp_path / "run", "doctor"], env=env, capture_output=True, text=True)
    assert "sudo apt-get install python3-venv" in done.stderr
    assert not (tmp_path / "called").exists()
