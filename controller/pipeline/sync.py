"""Keeps one switch's entries equal to the wanted ones, sending only the difference."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.pipeline.entries import Entry, FlowEntry, Key


class TableMod(NamedTuple):
    verb: Literal["add", "modify", "delete"]
    entry: Entry


@dataclass(eq=False)
class Job:
    """Someone's wait for entries, perhaps on several switches, to be confirmed."""

    ticket: int
    outstanding: int = 0
    error: str | None = None


@dataclass(eq=False)
class Batch:
    """Changes that are sent together. A barrier follows each stage."""

    stages: list[list[TableMod]] = field(default_factory=list)
    waiting: list[tuple[Job, Key]] = field(default_factory=list)
    errors: dict[Key, str] = field(default_factory=dict)


def _stage(change: TableMod) -> int:
    """Meters and groups go in before the flows that use them, and come out after."""
    if not isinstance(change.entry, FlowEntry):
        return 2 if change.verb == "delete" else 0
    return 1


class SwitchSync:
    """Jobs whose last entry is settled are appended to `finished`."""

    def __init__(self, name: str, finished: list[Job]) -> None:
        self.name = name
        self.wanted: dict[Key, Entry] = {}
        self._finished = finished
        self._sent: dict[Key, Entry] | None = None  # None until we have read the switch
        self._present: set[Key] = set()  # what the switch is known to hold, in some form
        self._refused: set[Key] = set()  # sent, but the switch may not have them
        self._dirty: dict[Key, list[Job]] = {}
        self._unconfirmed: dict[Key, Batch] = {}
        self._in_flight: list[Batch] = []
        self._changed_since: set[Key] | None = None

    @property
    def settled(self) -> bool:
        return self._sent is not None and not self._dirty and not self._in_flight

    def want(self, key: Key, entry: Entry | None, job: Job | None = None) -> None:
        """Asks for an entry, or with None for its absence."""
        if entry is None:
            self.wanted.pop(key, None)
        else:
            self.wanted[key] = entry
        if self._sent is not None:
            jobs = self._dirty.setdefault(key, [])
            if job:
                job.outstanding += 1
                jobs.append(job)
        elif job:
            job.error = job.error or f"switch {self.name} is not connected"

    def connected(self, found: Iterable[Entry]) -> int:
        """Takes what the switch holds within our range, and says how many entries differ."""
        self.disconnected()
        self._sent = {entry.key: entry for entry in found}
        self._present = set(self._sent)
        self._dirty = {key: [] for key in (*self.wanted, *self._sent)}
        return sum(self.wanted.get(key) != self._sent.get(key) for key in self._dirty)

    def begin_check(self) -> None:
        """The switch is being asked what it holds. Changes sent after this will not show."""
        self._changed_since = set()

    def checked(self, found: Iterable[Entry]) -> int:
        """Takes the switch's reply, corrects what differs, and says how many entries did."""
        held, sent, changed = {entry.key: entry for entry in found}, self._sent, self._changed_since
        self._changed_since = None
        if sent is None or changed is None:
            return 0
        drifted = [k for k in {**sent, **held} if k not in changed and held.get(k) != sent.get(k)]
        for key in drifted:
            self._refused.discard(key)
            self._dirty.setdefault(key, [])
            if key in held:
                sent[key] = held[key]
                self._present.add(key)
            else:
                del sent[key]
                self._present.discard(key)
        return len(drifted)

    def disconnected(self) -> None:
        jobs = [job for jobs in self._dirty.values() for job in jobs]
        jobs += [job for batch in self._in_flight for job, _ in batch.waiting]
        for job in jobs:
            self._settle(job, f"switch {self.name} disconnected")
        self._sent = self._changed_since = None
        self._refused, self._dirty, self._unconfirmed, self._in_flight = set(), {}, {}, []

    def next_batch(self) -> Batch | None:
        if self._sent is None or not self._dirty:
            return None
        batch = Batch()
        stages: list[list[TableMod]] = [[], [], []]
        for key, jobs in self._dirty.items():
            if change := self._change(key, self._sent):
                stages[_stage(change)].append(change)
                self._unconfirmed[key] = batch
                if self._changed_since is not None:
                    self._changed_since.add(key)
            # An entry that someone else has just sent is not there until the switch says so.
            if carrier := self._unconfirmed.get(key):
                carrier.waiting += [(job, key) for job in jobs]
            else:
                for job in jobs:
                    self._settle(job, None)
        self._dirty = {}
        batch.stages = [stage for stage in stages if stage]
        if not batch.stages:
            return None
        self._in_flight.append(batch)
        return batch

    def _change(self, key: Key, sent: dict[Key, Entry]) -> TableMod | None:
        wanted, held = self.wanted.get(key), sent.get(key)
        doubtful = key in self._refused
        self._refused.discard(key)
        if wanted is None:
            return TableMod("delete", sent.pop(key)) if held else None
        if wanted == held and not doubtful:
            return None
        sent[key] = wanted
        # A switch refuses to add a meter that it has, and to modify one that it has not.
        exists = key in self._present if doubtful else held is not None
        return TableMod("modify" if exists else "add", wanted)

    def confirmed(self, batch: Batch) -> None:
        """The batch's last barrier is back; `batch.errors` has what the switch refused."""
        self._in_flight.remove(batch)
        for stage in batch.stages:
            for verb, entry in stage:
                if entry.key not in batch.errors:
                    (self._present.discard if verb == "delete" else self._present.add)(entry.key)
                if self._unconfirmed.get(entry.key) is batch:
                    del self._unconfirmed[entry.key]
                    if entry.key in batch.errors and self._sent is not None:
                        self._sent[entry.key] = entry
                        self._refused.add(entry.key)
        for job, key in batch.waiting:
            error = batch.errors.get(key)
            self._settle(job, error and f"switch {self.name} refused {error}")

    def _settle(self, job: Job, error: str | None) -> None:
        job.error = job.error or error
        job.outstanding -= 1
        if not job.outstanding:
            self._finished.append(job)
