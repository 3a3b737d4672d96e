"""Runs the real command line, as a user would."""

import json
import subprocess
import sys

QOSLAB = [sys.executable, "-m", "qoslab"]


def qoslab(*words, code=0, **options):
    """Checks the exit code, and that the user saw no traceback."""
    command = [*QOSLAB, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def json_lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]
