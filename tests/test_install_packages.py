"""`install-packages` in an empty root, with Debian's own tools for enabling a service.

Only apt-get is a stand-in. It serves one package, whose script does what debhelper's do.
"""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import need

SCRIPT = Path(__file__).parents[1] / "install-packages"
UNIT = "[Service]\nExecStart=/bin/true\n[Install]\nWantedBy=multi-user.target\n"
INIT = "#!/bin/sh\n### BEGIN INIT INFO\n# Default-Start: 2 3 4 5\n# Default-Stop: 0 1 6\n"
POSTINST = """#!/bin/sh -e
update-rc.d sample defaults
if deb-systemd-helper --quiet was-enabled 'sample.service'; then
    deb-systemd-helper enable 'sample.service'
else
    deb-systemd-helper update-state 'sample.service'
fi
invoke-rc.d sample start
deb-systemd-invoke start 'sample.service'
"""
APT_GET = r"""#!/bin/bash -e
case " $* " in
*" --simulate "*) echo "Inst sample (1 Debian:12/stable [all])" ;;
" download sample=1 ") cp "$HERE/sample.deb" . ;;
" install "*)
    [[ $FAULT != fails ]] || { echo "E: no space left"; exit 100; }
    [[ $FAULT != terminated ]] || { kill -TERM $PPID; exit 100; }
    dpkg-deb --extract "$HERE/sample.deb" "$DPKG_ROOT"
    printf 'Package: sample\nStatus: install ok installed\nVersion: 1\nArchitecture: all\n' \
        >"$DPKG_ADMINDIR/status"
    [[ $FAULT != killed ]] || { kill -KILL $PPID; exit 100; }
    [[ ! $* =~ DPkg::Path=([^ ]+) ]] || PATH=${BASH_REMATCH[1]%%:*}:$PATH
    DPKG_MAINTSCRIPT_PACKAGE=sample "$HERE/package/DEBIAN/postinst"
esac
"""
STARTER = '#!/bin/sh\necho "$@" >>"$HERE/started"\n'


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


class Machine:
    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root"
        control = "Package: sample\nVersion: 1\nArchitecture: all\n"
        for name, text in {
            "package/DEBIAN/control": control,
            "package/DEBIAN/postinst": POSTINST,
            "package/lib/systemd/system/sample.service": UNIT,
            "package/etc/init.d/sample": INIT + "### END INIT INFO\n",
            "bin/apt-get": APT_GET,
            "bin/invoke-rc.d": STARTER,
            "bin/deb-systemd-invoke": STARTER,
            "root/var/lib/dpkg/status": "",
        }.items():
            write(folder / name, text)
        (folder / "package/DEBIAN").chmod(0o755)
        for level in range(7):
            (self.root / f"etc/rc{level}.d").mkdir(parents=True)
        self._environment = os.environ | {
            "PATH": f"{folder}/bin:/usr/sbin:/usr/bin:/sbin:/bin",
            "HERE": str(folder),
            "TMPDIR": str(folder),
            "DPKG_ROOT": str(self.root),
            "DPKG_ADMINDIR": str(self.root / "var/lib/dpkg"),
        }
        self.build()

    def build(self):
        self.run("dpkg-deb", "--build", self.folder / "package", self.folder / "sample.deb")

    def run(self, *command, fault="", check=True):
        environment = self._environment | {"FAULT": fault}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=check)

    def install_as_usual(self):
        self.run("apt-get", "install", "sample")

    def enabled(self):
        links = *self.root.glob("etc/systemd/system/*.wants/*"), *self.root.glob("etc/rc2.d/S*")
        return [link.name for link in links]

    def files(self):
        paths = (p for p in self.root.rglob("*") if not p.is_dir())
        return {p: p.readlink() if p.is_symlink() else p.read_text() for p in paths}


@pytest.fixture
def machine(tmp_path):
    for tool in (Path(need("deb-systemd-helper")), Path("/usr/sbin/update-rc.d")):
        if "DPKG_ROOT" not in tool.read_text():
            pytest.skip(f"this {tool.name} cannot work in another root")
    return Machine(tmp_path)


def test_apt_get_alone_enables_and_starts_the_service(machine):
    machine.install_as_usual()
    assert machine.enabled() == ["sample.service", "S01sample"]
    assert (machine.folder / "started").exists()


def test_a_new_service_is_not_started_and_stays_disabled_after_an_upgrade(machine):
    said = machine.run(SCRIPT, "sample").stderr
    assert "are disabled, as a lab runs its own daemons: sample\n" in said
    assert (machine.root / "lib/systemd/system/sample.service").exists()
    assert (machine.enabled(), (machine.folder / "started").exists()) == ([], False)
    machine.install_as_usual()
    assert machine.enabled() == []


def test_it_stays_disabled_when_the_user_finishes_an_installation_that_was_killed(machine):
    assert machine.run(SCRIPT, "sample", fault="killed", check=False).returncode == -9
    machine.install_as_usual()
    assert machine.enabled() == []


@pytest.mark.parametrize(("fault", "status"), [("fails", 1), ("terminated", 130)])
def test_a_package_that_never_arrived_leaves_nothing(machine, fault, status):
    before = machine.files()
    assert machine.run(SCRIPT, "sample", fault=fault, check=False).returncode == status
    assert machine.files() == before


@pytest.mark.parametrize(
    "own",
    ["etc/systemd/system/sample.service", "lib/systemd/system/sample.service", "etc/init.d/sample"],
)
def test_a_service_of_the_same_name_is_left_alone(machine, own):
    write(machine.root / own, "the user's")
    before = machine.files()
    said = machine.run(SCRIPT, "sample", check=False).stderr
    assert f"would take over this machine's {machine.root / own}" in said
    assert machine.files() == before


def test_a_service_that_cannot_be_disabled_is_not_said_to_be(machine):
    wants = machine.folder / "package/lib/systemd/system/multi-user.target.wants"
    wants.mkdir()
    (wants / "sample.service").symlink_to("../sample.service")
    machine.build()
    said = machine.run(SCRIPT, "sample").stderr
    assert "its package enables it" in said
    assert "disabled" not in said


def test_a_package_with_a_service_is_not_upgraded(machine):
    machine.install_as_usual()
    before = machine.files()
    assert "would upgrade sample" in machine.run(SCRIPT, "other", check=False).stderr
    assert machine.files() == before


def test_a_package_with_only_a_timer_and_a_job_at_boot_is_upgraded(machine):
    """Open vSwitch needs uuid-runtime, which brings any waiting update of util-linux."""
    package = machine.folder / "package"
    write(package / "DEBIAN/postinst", POSTINST.replace("sample.service", "sample.timer"))
    write(package / "lib/systemd/system/sample.timer", "[Install]\nWantedBy=timers.target\n")
    write(package / "etc/init.d/sample", INIT.replace("2 3 4 5", "S") + "### END INIT INFO\n")
    (machine.root / "etc/rcS.d").mkdir()
    machine.build()
    machine.install_as_usual()
    (machine.folder / "started").unlink()
    write(package / "usr/bin/sample", "the update")
    machine.build()
    machine.run(SCRIPT, "other")
    assert (machine.root / "usr/bin/sample").exists()
    assert (machine.enabled(), (machine.folder / "started").exists()) == (["sample.timer"], False)
