"""Runs a study's trials: simulated ones on all cores, lab ones alone. Each is kept as it ends."""

import hashlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

import msgspec

from topologies.errors import QoslabError
from traffic.experiments.study import Result, Results, Study, Trial

JOURNAL = "journal.jsonl"
_PACKAGES = "controller", "topologies", "traffic"


def _code_version() -> bytes:
    """Results are reused only while the code is the same, a user's own algorithm included."""
    root = Path(__file__).parents[2]
    files = [path for package in _PACKAGES for path in (root / package).rglob("*.py")]
    installed = (
        sys.prefix,
        sys.base_prefix,
        str(root / "qoslab"),
        *(str(root / p) for p in _PACKAGES),
    )
    loaded = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    files += [Path(name) for name in loaded if name and not name.startswith(installed)]
    sources = sorted(path.read_bytes() for path in files if path.is_file())
    return hashlib.sha256(b"".join(sources)).digest()


def _read_journal(path: Path) -> dict[str, Result]:
    decoder, known = msgspec.json.Decoder(tuple[str, Result]), {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError):  # cut short by a crash
            key, known[key] = decoder.decode(line)
    return known


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_all_cores(trials: dict[str, Trial]) -> Iterator[tuple[str, Result]]:
    if not trials:
        return
    context = multiprocessing.get_context("spawn")
    workers = min(len(trials), os.cpu_count() or 1)
    before = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, _leave_ctrl_c_to_the_parent)
    try:
        keys = {pool.submit(t.function, *t.arguments): key for key, t in trials.items()}
        for future in as_completed(keys):
            yield keys[future], future.result()
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - before:
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise QoslabError("a worker was killed: run the same command to continue") from None
        raise
    finally:
        pool.shutdown()


def run_study(
    study: Study, folder: Path, progress: Callable[[int, int], None], fresh: bool = False
) -> list[Results]:
    """`progress` is told how many trials are done, and of how many."""
    code = _code_version()

    def key_of(trial: Trial) -> str:
        facts = msgspec.json.encode((trial.function.__qualname__, trial.arguments))
        return hashlib.sha256(code + facts).hexdigest()[:24]

    keyed = [[(key_of(trial), trial) for trial in sweep.trials] for sweep in study.sweeps]
    known = {} if fresh else _read_journal(folder / JOURNAL)
    due: dict[bool, dict[str, Trial]] = {False: {}, True: {}}
    for sweep, trials in zip(study.sweeps, keyed, strict=True):
        due[sweep.in_lab] |= {key: trial for key, trial in trials if key not in known}
    total = len({key for trials in keyed for key, _ in trials})
    done = total - len(due[False]) - len(due[True])
    progress(done, total)

    in_lab = ((key, trial.function(*trial.arguments)) for key, trial in due[True].items())
    with (folder / JOURNAL).open("ab", buffering=0) as journal:
        journal.write(b"\n")
        for results in (_on_all_cores(due[False]), in_lab):
            for key, known[key] in results:
                journal.write(msgspec.json.encode((key, known[key])) + b"\n")
                progress(done := done + 1, total)
    return [Results([(trial, known[key]) for key, trial in trials]) for trials in keyed]
