"""Runs a study's trials, here or on a cluster. Each is kept as it ends."""

import hashlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from topologies.errors import QoslabError
from traffic.experiments.code_version import digests
from traffic.experiments.study import Result, Results, Study, Trial

JOURNAL = "journal.jsonl"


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


def _run(
    simulated: dict[str, Trial], in_lab: dict[str, Trial], scheduler: str | None
) -> Iterator[tuple[str, Result]]:
    """Lab trials measure time, so nothing runs beside one on its machine."""
    if scheduler is None:
        yield from _on_all_cores(simulated)
        yield from ((key, trial.function(*trial.arguments)) for key, trial in in_lab.items())
        return
    from traffic.experiments.cluster import Cluster

    with closing(Cluster(scheduler)) as cluster:
        yield from cluster.simulate(simulated)
        yield from cluster.run_in_labs(in_lab)


def run_study(
    study: Study,
    folder: Path,
    progress: Callable[[int, int], None],
    fresh: bool = False,
    scheduler: str | None = None,
) -> list[Results]:
    """`progress` is told how many trials are done, and of how many."""
    code = "".join(sorted(digests().values())).encode()  # results of other code are not reused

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

    with (folder / JOURNAL).open("ab", buffering=0) as journal:
        journal.write(b"\n")
        for key, known[key] in _run(due[False], due[True], scheduler):
            journal.write(msgspec.json.encode((key, known[key])) + b"\n")
            progress(done := done + 1, total)
    return [Results([(trial, known[key]) for key, trial in trials]) for trials in keyed]
