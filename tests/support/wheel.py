"""qoslab as a user gets it: built into a wheel, and installed away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

from tests.support.manual import ROOT

PACKAGES = "qoslab", "controller", "topologies", "traffic", "grafana"
_PIP = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
_OFFLINE = "--no-deps", "--no-index"


class Installation:
    """A virtual environment with the wheel in it, which borrows the libraries of this one."""

    def __init__(self, folder):
        self.source, self.home, environment = folder / "source", folder / "home", folder / "venv"
        # A copy, since a build leaves files behind, and takes in any that an earlier one left.
        for name in (*PACKAGES, "tests", "benchmarks"):
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, self.source / name, ignore=ignore)
        for file in ROOT.iterdir():
            if file.is_file():
                shutil.copy(file, self.source)
        self.home.mkdir()
        self.run(*_PIP, "wheel", *_OFFLINE, "--no-build-isolation", "-w", folder, self.source)
        (self.wheel,) = folder.glob("*.whl")

        venv.create(environment, symlinks=True)
        self.python, self.qoslab = environment / "bin/python", environment / "bin/qoslab"
        self.run(*_PIP, "--python", self.python, "install", *_OFFLINE, self.wheel)
        (self.site,) = environment.glob("lib/*/site-packages")
        # A folder that is named here has its own .pth files left unread, so the checkout is unseen.
        (self.site / "libraries.pth").write_text(sysconfig.get_path("purelib"))

        for name in PACKAGES[1:]:
            (self.home / f"{name}.py").write_text(f"raise SystemExit('the wrong {name}')\n")

    def run(self, *words, **variables):
        """In a folder where the user has a file by the name of each of our packages."""
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(
            [*map(str, words)],
            cwd=self.home,
            env=inherited | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
