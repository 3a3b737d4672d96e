"""A real Dask scheduler and its workers, on loopback."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from tests.support.cli import QOSLAB
from tests.support.lab import eventually

_PRIVATE = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@contextmanager
def _process(words, folder, **environment):
    with subprocess.Popen(words, cwd=folder, env=os.environ | environment) as process:
        try:
            yield process
        finally:
            process.kill()


class DaskCluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def __enter__(self):
        file = self._folder / "scheduler.json"
        self.scheduler = self._dask("scheduler", "--port", "0", "--scheduler-file", file)
        eventually(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler", 60)
        self.address = json.loads(file.read_text())["address"]
        return self

    def worker(self, **environment):
        words = self.address, "--nthreads", "1", "--no-nanny", "--local-directory", self._folder
        return self._dask("worker", *words, **environment)

    def experiment(self, *words):
        command = [*QOSLAB, "experiment", *words, "--scheduler", self.address]
        return self.enter_context(_process(command, self._folder))

    def _dask(self, *words, **environment):
        command = [sys.executable, "-m", "dask", *words, *_PRIVATE]
        return self.enter_context(_process(command, self._folder, **environment))


def trials_in(folder):
    return json.loads((folder / "results.json").read_text())["trials"]
