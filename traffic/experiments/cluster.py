"""Runs trials on the workers of a Dask scheduler."""

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from topologies.errors import InputError, QoslabError
from topologies.system.path import extend_path
from topologies.system.tools import check_prerequisites
from traffic.experiments.code_version import digests
from traffic.experiments.study import Result, Trial

try:
    import distributed
except ImportError:
    raise InputError(
        "--scheduler needs the package distributed: run `pip install distributed` where qoslab is "
        "installed, which under ./run is `.venv/bin/pip install distributed`"
    ) from None

_POLL_S = 0.2
_PATIENCE_S = 60
"""How long a study waits while the scheduler has no worker."""

_imported: dict[str, str] = {}
"""A worker goes on running the code that it imported first, whatever happens to the files."""


class Cluster:
    """Its methods yield each trial's key and result, as it ends."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._code = digests()
        try:
            distributed.comm.get_address_host_port(address)  # the client takes a bad one badly
            self._client: Any = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"--scheduler: no Dask scheduler answers at {address}: start one with "
                "`dask scheduler`, and give its address like tcp://HOST:8786"
            ) from None

    def close(self) -> None:
        self._client.close()

    def simulate(self, trials: dict[str, Trial]) -> Iterator[tuple[str, Result]]:
        """If a worker is lost, Dask gives its trials to another."""
        running = {self._submit(trial, in_lab=False): key for key, trial in trials.items()}
        while running:
            self._machines()
            for future in self._finished(running):
                yield running.pop(future), self._result(future)

    def run_in_labs(self, trials: dict[str, Trial]) -> Iterator[tuple[str, Result]]:
        """Dask knows workers and not machines, so each free machine is handed its next trial."""
        waiting, running = list(trials), dict[Any, tuple[str, str]]()
        while waiting or running:
            machines = self._machines()
            for future, (key, machine) in list(running.items()):
                if machine not in machines:
                    future.cancel()
                    del running[future]
                    waiting.insert(0, key)
            for machine in sorted(machines - {machine for _, machine in running.values()}):
                if waiting:
                    key = waiting.pop(0)
                    running[self._submit(trials[key], in_lab=True, on=machine)] = key, machine
            for future in self._finished(running):
                yield running.pop(future)[0], self._result(future)

    def _submit(self, trial: Trial, in_lab: bool, on: str | None = None) -> Any:
        # In a closure, so that Dask does not look for tasks among the trial's tuples.
        code = self._code
        return self._client.submit(lambda: _work(trial, in_lab, code), workers=on, pure=False)

    def _finished(self, running: dict[Any, Any]) -> list[Any]:
        time.sleep(_POLL_S)
        return [future for future in running if future.done()]

    def _result(self, future: Any) -> Result:
        try:
            result: Result = future.result()
        except distributed.KilledWorker:
            raise QoslabError("one trial killed several workers: see their logs") from None
        except (CancelledError, OSError):
            raise self._lost() from None
        return result

    def _machines(self) -> set[str]:
        """The workers' hosts, of which it waits for at least one."""
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            if self._client.status != "running":
                raise self._lost()
            try:
                workers = self._client.nthreads()
            except OSError:
                raise self._lost() from None
            if workers:
                return set(map(distributed.comm.get_address_host, workers))
            time.sleep(_POLL_S)
        raise QoslabError(
            f"the scheduler has had no worker for {_PATIENCE_S} s: start one with "
            f"`dask worker {self._address}`, and run the same command to continue"
        )

    def _lost(self) -> QoslabError:
        return QoslabError(
            f"the scheduler at {self._address} has stopped answering: start it again, and run "
            "the same command to continue"
        )


def _work(trial: Trial, in_lab: bool, code: dict[str, str]) -> Result:
    """On a worker."""
    machine = socket.gethostname()
    try:
        _check(code)
        if in_lab:
            extend_path()
            check_prerequisites()
        with _turn(alone=in_lab):
            result = trial.function(*trial.arguments)
        _check(code)  # by now it has imported the user's algorithm
    except QoslabError as error:
        raise type(error)(f"on the worker {machine}: {error}") from None
    return replace(result, machine=machine)


def _check(code: dict[str, str]) -> None:
    for name, digest in digests().items():
        if _imported.setdefault(name, digest) != code.get(name, _imported[name]):
            raise QoslabError(
                f"its copy of {name} differs from the one here: give it the same code, and "
                "restart the worker"
            )


@contextmanager
def _turn(alone: bool) -> Iterator[None]:
    """A machine may still be running a trial of another study, or of one that was interrupted."""
    folder = os.open(Path(__file__).parent, os.O_RDONLY)  # so that no lock file is left behind
    try:
        fcntl.flock(folder, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield
    finally:
        os.close(folder)
