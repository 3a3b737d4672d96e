"""Runs a command in a lab: `python -m topologies.lab.enter PID CWD COMMAND...`.

It takes the namespaces of PID, so the command ends with the lab at the latest.
"""

import os
import signal
import sys
from typing import NoReturn

from topologies.system import linux


def main(pid: str, cwd: str, *command: str) -> NoReturn:
    for fd in [linux.open_namespace(pid, kind) for kind in ("net", "pid", "mnt")]:
        linux.join_namespace(fd)
    os.chdir(cwd if os.access(cwd, os.X_OK) else "/")
    for name in [name for name in os.environ if name.startswith("OVS_")]:
        del os.environ[name]

    relayed = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    signal.pthread_sigmask(signal.SIG_BLOCK, {*relayed, signal.SIGCHLD})
    if not (child := os.fork()):  # only a child can be born into the lab's PID namespace
        linux.die_with_parent()
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        try:
            os.execvp(command[0], command)
        except OSError as error:
            print(f"qoslab: cannot run {command[0]!r}: {error.strerror}", file=sys.stderr)
            os._exit(127)
    while True:
        caught = signal.sigwaitinfo({*relayed, signal.SIGCHLD})
        if caught.si_signo != signal.SIGCHLD:
            if caught.si_code <= 0:  # sent by a process; the terminal tells the child itself
                os.kill(child, caught.si_signo)
        elif (ended := os.waitpid(child, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            os._exit(code if code >= 0 else 128 - code)


if __name__ == "__main__":
    main(*sys.argv[1:])
