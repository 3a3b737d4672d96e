"""Stalls on purpose, for `--pause-labs`. Only processes that the tests started are paused."""

import itertools
import os
import random
import signal
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PAUSE_S = 0.1
EVERY_S = 2, 4


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):  # it has just ended
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def is_in_a_lab(pid):
    with suppress(OSError):
        return not Path(f"/proc/{pid}/ns/pid").samefile("/proc/self/ns/pid")
    return False


@contextmanager
def paused(pids):
    """A process that a test has stopped itself is left stopped."""

    def resume(process):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(process, signal.SIGCONT)

    with ExitStack() as stack:
        for pid in pids:
            with suppress(OSError):
                process = os.pidfd_open(pid)  # unlike the id, this never names another process
                stack.callback(os.close, process)
                if "State:\tT" not in Path(f"/proc/{pid}/status").read_text():
                    stack.callback(resume, process)
                    signal.pidfd_send_signal(process, signal.SIGSTOP)
        yield


@contextmanager
def pausing():
    """Every other pause lets the senders run on, as when a machine loses only one of its cores."""
    done = threading.Event()

    def pause_now_and_then():
        for senders_too in itertools.cycle([True, False]):
            if done.wait(random.uniform(*EVERY_S)):
                return
            with paused([p for p in descendants(os.getpid()) if senders_too or is_in_a_lab(p)]):
                time.sleep(PAUSE_S)

    thread = threading.Thread(target=pause_now_and_then)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
