"""The process that reads a Mininet script: it runs the script dry, and picks the network."""

import inspect
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NoReturn

import msgspec
from msgspec.structs import replace

from topologies.errors import InputError, suggest
from topologies.files.text import check_not_empty, read_text
from topologies.mininet_reader.dry_run import DryRun
from topologies.mininet_reader.isolation import RefusedError
from topologies.mininet_reader.missing_modules import allow_imports, is_within
from topologies.mininet_reader.python2 import compile_script, is_python2_module, may_be_python2
from topologies.mininet_reader.record import Network, Recording, Request

_Makers = dict[str, Callable[..., Any]]
_READS_ARGUMENTS = re.compile(r"\b(argv|argparse|optparse|getopt|click|docopt)\b")
_PYTHON2_SYMPTOMS = (NameError, TypeError, AttributeError, ImportError, ValueError, KeyError)
_FORKS = {"mn_wifi", "mn_iot", "ipmininet", "p4utils", "comnetsemu", "containernet", "minindn"}


class _Reader:
    def __init__(self, request: Request) -> None:
        self.request, self.file = request, request.script
        self.where = self.file or ""
        self.recording = Recording()
        self.script = ModuleType("custom")
        self.text, self.python2, self.making = "", request.python2, False
        self.answer = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self.run = DryRun(self._stop)

    def read(self) -> NoReturn:
        signal.signal(signal.SIGALRM, lambda *_: self._stop("it waits or loops"))
        signal.setitimer(signal.ITIMER_REAL, self.request.limit_s)
        try:
            if self.file:
                self._execute(self.file)
        except BaseException as error:
            ended_well = isinstance(error, SystemExit) and not error.code
            # Such as a wait for a key, or a check that the controller is up.
            is_last_step = isinstance(error, SystemExit | EOFError | OSError) and self.run.built
            if not (self.run.started or is_last_step or (ended_well and self.run.nets)):
                self._fail(error)
            if not ended_well and not (self.run.started and isinstance(error, EOFError)):
                self._note_early_end(traceback.extract_tb(error.__traceback__), _said(error))
        self._finish()

    def _execute(self, file: str) -> None:
        self.text = read_text(Path(file))
        check_not_empty(file, self.text)
        code, self.python2 = compile_script(self.text, file, self.python2)
        if self.python2:
            self.recording.notes.append("the script is read as Python 2")
        topo, arguments = self.request.topo, self.request.arguments
        if arguments and not _READS_ARGUMENTS.search(self.text):
            self.recording.notes.append("the script itself does not read --script-args")
        if missing := self.request.missing:
            allow_imports(missing)
            self.recording.notes.append(
                "imports that are not installed, and that the network is built without: "
                + ", ".join(missing)
            )
        if self.request.main:
            self.recording.notes.append("the script's `topos` fails, so its main part is read")
        sys.argv = [file, *arguments]
        self._import_beside(Path(file).resolve().parent)
        # `mn --custom` skips the main part, which may need arguments or start another network.
        if self._by_name("topos" in code.co_names):
            self._run_as("custom", code)
            if topo or self._topos() or self.run.nets:
                return
        self._run_as("__main__", code)

    def _by_name(self, has_topos: bool) -> bool:
        if self.request.topo:
            return not self.request.topo.isdecimal()
        return has_topos and not self.request.arguments and not self.request.main

    def _run_as(self, name: str, code: CodeType) -> None:
        self.script = sys.modules[name] = ModuleType(name)
        self.script.__file__ = self.file
        exec(code, vars(self.script))

    def _import_beside(self, folder: Path) -> None:
        """The script's own modules may be Python 2 as well, and may be named like our packages."""
        real, python2 = SourceFileLoader.get_code, self.python2

        def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            path = Path(loader.path)
            if not path.is_relative_to(folder) or "-packages" in loader.path:
                return real(loader, name)
            if path.is_relative_to(Path(os.__file__).parent):
                return real(loader, name)
            return compile_script(read_text(path), loader.path, python2)[0]

        SourceFileLoader.get_code = get_code  # type: ignore[assignment,method-assign]
        sys.dont_write_bytecode = True
        sys.path.insert(0, str(folder))
        for name in [name for name in sys.modules if name.partition(".")[0] == "topologies"]:
            del sys.modules[name]

    def _stop(self, why: str) -> NoReturn:
        """Ends the process from within the script, where an exception could be caught."""
        if not self.run.started:
            self.recording.error = (
                f"{self._line(traceback.extract_stack())}: the script has started no network "
                f"after {self.request.limit_s:g} s: remove what it waits for here{self._or_class()}"
            )
            self._answer()
        if why:
            self._note_early_end(traceback.extract_stack(), why)
        self._finish()

    def _note_early_end(self, frames: traceback.StackSummary, why: str) -> None:
        if self.run.configuring:
            self.recording.notes.append(
                f"the script is read up to {self._line(frames)}, after it builds its network: {why}"
            )

    def _finish(self) -> NoReturn:
        try:
            self.recording.network = network = self._chosen()
        except BaseException as error:
            self._fail(error)
        # Such a name is the result of a division that Python 2 would have rounded down.
        if any(re.search(r"[0-9]\.[05]$", node.name) for node in network.nodes):
            self.recording.retry = self._as_python2()
        self._answer()

    def _answer(self) -> NoReturn:
        self.recording.commands = self.run.commands
        self.answer.write(msgspec.json.encode(self.recording))
        self.answer.flush()
        if sys.__stderr__ and not sys.__stderr__.closed:
            sys.__stderr__.flush()
        os._exit(0)  # the script's threads and exit handlers do not get to run

    def _chosen(self) -> Network:
        topo = self.request.topo
        if self.making or not self._by_name(bool(self._topos())):
            if networks := self._networks():
                return self._one_of(networks, topo if topo and topo.isdecimal() else None)
            if self.making:
                raise InputError(f"{self.where}: this builds no network")
            if self.run.started or self.request.main:
                raise InputError(f"{self.where}: its network has no hosts or switches: add some")
        if topo is None:
            own = self._topos() or self._classes() or self._functions()
            if not own:
                raise InputError(
                    f"{self.file}: it builds no network: it needs a Topo class, or a Mininet() "
                    "with hosts and switches. If it takes arguments, give them with --script-args"
                )
            if len(own) > 1:
                raise InputError(
                    f"{self.file} has several topologies: add --topo, and {suggest('', own)}"
                )
            topo = next(iter(own))
        return self._made(topo)

    def _networks(self) -> list[Network]:
        networks: list[Network] = []
        for network in map(self.run.network, list(self.run.nets)):
            # An experiment often builds the same network for each of its runs.
            if network.nodes and all(network.links != other.links for other in networks):
                networks.append(network)
        return networks

    def _one_of(self, networks: list[Network], number: str | None) -> Network:
        numbered = {str(n): network for n, network in enumerate(networks, 1)}
        if number in numbered:
            return numbered[number]
        if number is None and len(networks) == 1:
            if not self.making and len(classes := self._classes()) > 1:
                self.recording.notes.append(
                    f"this is the network that the script starts; --topo takes {', '.join(classes)}"
                )
            return networks[0]
        listed = ", ".join(
            f"{n} ({network.name}: {len(network.nodes)} nodes, {len(network.links)} links)"
            for n, network in list(numbered.items())[:12]
        )
        raise InputError(f"{self.file}: add --topo with the number of a network: {listed}")

    def _made(self, topo: str) -> Network:
        from mininet import topo as plain
        from mininet.topolib import TorusTopo, TreeTopo
        from mininet.util import splitArgs

        stock = {
            "minimal": plain.MinimalTopo,
            "linear": plain.LinearTopo,
            "reversed": plain.SingleSwitchReversedTopo,
            "single": plain.SingleSwitchTopo,
            "tree": TreeTopo,
            "torus": TorusTopo,
        }
        self.where = f"{self.file}, --topo {topo}" if self.file else f"--topo {topo}"
        name, args, keywords = splitArgs(topo)
        if name not in (known := self._functions() | self._classes() | stock | self._topos()):
            raise InputError(f"{self.where}: no such topology: {suggest(name, known)}")
        self.making = True
        self.run.nets.clear()
        try:
            built = known[name](*args, **keywords)
        except (Exception, SystemExit):
            if not (self.run.started and self.run.nets):
                raise
            built = None
        if isinstance(built, plain.Topo):
            return replace(self._built(built), name=topo)
        if not self.run.nets:
            raise InputError(
                f"{self.where}: this does not return a Topo: write it like {{'{name}': MyTopo}}"
            )
        return self._chosen()

    def _built(self, topo: Any) -> Network:
        from mininet.link import TCLink
        from mininet.net import Mininet

        try:
            return self.run.network(Mininet(topo, link=TCLink, controller=None))
        except (Exception, SystemExit) as error:
            # A class of the script's own may need a program or a file that is not here.
            links = [options for *_, options in topo.links(withInfo=True)]
            everything = [*map(topo.nodeInfo, topo.nodes()), *links]
            if not [options.pop("cls") for options in everything if "cls" in options]:
                raise
            self.recording.notes.append(f"the classes in `cls` are not used, after {error!r}")
            return self._built(topo)

    def _topos(self) -> _Makers:
        topos = vars(self.script).get("topos")
        return {str(name): make for name, make in topos.items()} if isinstance(topos, dict) else {}

    def _defined(self, is_kind: Callable[[Any], bool]) -> _Makers:
        return {
            name: value
            for name, value in vars(self.script).items()
            if is_kind(value) and value.__module__ == self.script.__name__
        }

    def _classes(self) -> _Makers:
        from mininet.topo import Topo

        return self._defined(lambda value: isinstance(value, type) and issubclass(value, Topo))

    def _functions(self) -> _Makers:
        return self._defined(lambda f: inspect.isfunction(f) and "Mininet" in f.__code__.co_names)

    def _or_class(self) -> str:
        if self.script.__name__ != "__main__" or self.making or not (classes := self._classes()):
            return ""
        return f" (--topo {' or '.join(classes)} reads a class, and skips the main part)"

    def _line(self, frames: traceback.StackSummary) -> str:
        lines = [frame.lineno for frame in frames if frame.filename == self.file]
        return f"{self.file}, line {lines[-1]}" if lines else self.where

    def _fail(self, error: BaseException) -> NoReturn:
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, InputError):
            self.recording.error = str(error)
        elif isinstance(error, SyntaxError):
            self.recording.error = (
                f"{error.filename}, line {error.lineno}: not valid Python 3 or 2: {error.msg}"
            )
        else:
            self.recording.error = f"{self._line(frames)}: {self._cause(error, frames)}"
        self.recording.retry = self._retry(error)
        self._answer()

    def _retry(self, error: BaseException) -> Request | None:
        """No way is tried twice, so the attempts come to an end."""
        request = self.request
        name = error.name if isinstance(error, ModuleNotFoundError) else None
        if name and not is_python2_module(name):
            is_used = is_within(name, request.missing)
            return None if is_used else replace(request, missing=(*request.missing, name))
        if isinstance(error, _PYTHON2_SYMPTOMS) and (as_python2 := self._as_python2()):
            return as_python2
        chose_topos = self.making and not request.topo and self.script.__name__ != "__main__"
        if chose_topos and "__main__" in self.text:
            return replace(request, main=True, python2=False)  # Python 2 was no cure
        return None

    def _as_python2(self) -> Request | None:
        """A script that is valid in both versions of Python is tried as Python 3 first."""
        tried = self.python2 or self.request.python2
        if self.text and not tried and may_be_python2(self.text):
            return replace(self.request, python2=True)
        return None

    def _cause(self, error: BaseException, frames: traceback.StackSummary) -> str:
        said = _said(error)
        if isinstance(error, ModuleNotFoundError):
            if (error.name or "").partition(".")[0] in _FORKS:
                return f"it is for {error.name}, a fork or extension of Mininet that is not read"
            return (
                f"it imports {error.name}, which is not installed: put that module beside the "
                f"script, or install it with {sys.executable} -m pip"
            )
        if isinstance(error, ImportError) and (error.name or "").startswith("mininet"):
            return (
                f"{said.partition(' (')[0]}: the script is for another version or fork of Mininet"
            )
        if isinstance(error, SystemExit):
            said += " before it builds a network"
        if isinstance(error, EOFError):
            said += ": write the value in the script"
        elif self.making and isinstance(error, TypeError) and "required" in said:
            said += ": give the values after the name, like --topo NAME,4 or --topo NAME,k=4"
        elif isinstance(error, RefusedError):
            said += ": do this after the network's start"
        elif not self.making and _READS_ARGUMENTS.search(self.text):
            said += ": if the script needs arguments, give them with --script-args"
        elif self.run.commands:
            said += " (shell commands are not run, so their output is empty)"
        in_class = any(f.name in ("build", "__init__") for f in frames if f.filename == self.file)
        return said if in_class else said + self._or_class()


def _said(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return "the script exits" + (f" ({error.code})" if error.code else "")
    if isinstance(error, EOFError):
        return "the script asks for input, and is given none"
    return str(error) if isinstance(error, RefusedError) else f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    _Reader(msgspec.json.decode(sys.argv[1], type=Request)).read()
