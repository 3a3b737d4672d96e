import signal

import pytest
from hypothesis import settings

# Their assertions have no message of their own, so pytest should show the values.
for helper in ("machine", "races", "reservations", "samples", "stalls"):
    pytest.register_assert_rewrite(f"tests.support.{helper}")

# The same examples on every run and every machine, however slow.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

# A script's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--quiet-seconds", type=int, default=6, help="How long to watch for false alarms."
    )
    parser.addoption("--schedules", type=int, help="How many seeds of faults to try.")
    parser.addoption("--first-schedule", type=int, default=0, help="The seed to begin with.")
    parser.addoption("--kills", type=int, default=12, help="How often to kill a lab's brokers.")
    parser.addoption("--picture", help="Take the page's lesson slowly, and save it as this image.")
    parser.addoption(
        "--pause-labs", action="store_true", help="Pause each lab for 100 ms every few seconds."
    )


def pytest_terminal_summary(terminalreporter):
    warned = terminalreporter.stats.get("warnings", [])  # also those of xdist's workers
    repeats = sum("RepeatWarning: " in warning.message for warning in warned)
    terminalreporter.write_line(f"measurements repeated after a stall: {repeats}")
