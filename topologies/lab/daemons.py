"""A lab's long-running processes: starts them, starts them again, and says what ails them."""

import signal
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from topologies.errors import LabError
from topologies.lab.spec import STATE_DIR

ANSWER_S = 5
"""A daemon that takes longer to answer counts as hung."""
_LOOK_S = 0.1
_LASTED_S, _LONGEST_PAUSE_S = 2.0, 30.0
_STEADY_S, _TOO_MANY_ENDS = 10.0, 3
_BRIEF_STOP_S = 0.3

Step = Callable[[], str | None]
"""Returns what is in its way, if anything is."""


class Daemon:
    """After a restart, each step of `recovery` in turn is tried until it succeeds."""

    def __init__(
        self,
        name: str,
        title: str,
        launch: Callable[[], "subprocess.Popen[bytes]"],
        answers: Callable[[], bool] = lambda: True,
    ) -> None:
        self.name, self.title = name, title
        self.recovery: list[Step] = [lambda: None if answers() else "it does not answer yet"]
        self.restarts = 0
        self.last_end: str | None = None
        self._launch, self._answers = launch, answers
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._steps_left: list[Step] = []
        self._obstacle: str | None = None
        self._restarted_s, self._pause_s, self._ends_in_a_row = -_STEADY_S, _LOOK_S, 0

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process and process.poll() is None else None

    def start(self) -> None:
        with self._lock:
            if not self.pid:
                self._process = self._launch()

    def stop(self) -> None:
        """As a crash would, but it stays stopped."""
        with self._lock:
            process, self._process, self._steps_left = self._process, None, []
            self._ends_in_a_row = 0
            if process:
                process.kill()
                process.wait()

    def check_alive(self) -> int:
        """Returns its process id."""
        if not (pid := self.pid):
            raise LabError(f"{self.title} has stopped. {log_tail(self.name)}")
        return pid

    def watch(self) -> NoReturn:
        """Needs a thread of its own, since one daemon's recovery may wait for another daemon."""
        while True:
            time.sleep(_LOOK_S)
            try:
                with self._lock:
                    self._restart_if_due(time.monotonic())
                    steps = self._steps_left
                while steps and self.pid:
                    self._obstacle = steps[0]()
                    if self._obstacle:
                        break
                    del steps[0]
            except (LabError, OSError) as error:
                self._obstacle = str(error)

    def _restart_if_due(self, now: float) -> None:
        """One that keeps ending is tried less and less often."""
        if not self._process or (code := self._process.poll()) is None:
            return
        self.last_end = f"exit code {code}" if code >= 0 else f"signal {-code}"
        with suppress(ValueError):
            self.last_end = signal.Signals(-code).name
        if (age_s := now - self._restarted_s) < self._pause_s:
            return
        steady = age_s > self._pause_s + _STEADY_S
        self._ends_in_a_row = 1 if steady else self._ends_in_a_row + 1
        lasted = age_s > self._pause_s + _LASTED_S
        self._pause_s = _LOOK_S if lasted else min(_LONGEST_PAUSE_S, 2 * self._pause_s)
        self._restarted_s, self._steps_left, self._obstacle = now, list(self.recovery), None
        self._process = self._launch()
        self.restarts += 1

    def problem(self, ask: bool) -> str | None:
        """With `ask` it must also answer, which can take `ANSWER_S`."""
        if not self._process:
            return None
        title, alive = self.title, self.pid is not None
        log = f"`exec -- tail {STATE_DIR}/{self.name}.log`"
        why = f": {self._obstacle}" if self._obstacle else ""
        recently = time.monotonic() < self._restarted_s + _STEADY_S
        if self._ends_in_a_row >= _TOO_MANY_ENDS and (recently or not alive):
            return f"{title} keeps ending ({self.last_end}){'' if alive else why}: see {log}"
        if not alive:
            return f"{title} has ended, and is being restarted{why}"
        kill = f"`exec -- kill -KILL {self.pid}`"
        if self._is_suspended():
            resume = f"`exec -- kill -CONT {self.pid}`"
            return f"{title} is suspended: {resume} resumes it, and {kill} restarts it"
        if self._steps_left:
            return f"{title} was restarted, and has not recovered yet{why}"
        if ask and not self._answers():
            return f"{title} does not answer: see {log}, or restart it with {kill}"
        return None

    def _is_suspended(self) -> bool:
        """For longer than a pause of the whole lab takes to reach it."""

        def suspended() -> bool:
            with suppress(OSError):
                return "\nState:\tT" in Path(f"/proc/{self.pid}/status").read_text()
            return False

        if suspended():
            time.sleep(_BRIEF_STOP_S)
            return suspended()
        return False


def start_daemon(
    name: str, command: Sequence[str], fds: Sequence[int] = ()
) -> "subprocess.Popen[bytes]":
    """Inside a lab. What it prints goes to its log."""
    with (STATE_DIR / f"{name}.log").open("ab") as log:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=fds,
            cwd=STATE_DIR,
            start_new_session=True,
        )


def log_tail(name: str) -> str:
    lines = (STATE_DIR / f"{name}.log").read_text(errors="replace").splitlines()
    return "\n".join(["Its log ends:", *lines[-15:]])
