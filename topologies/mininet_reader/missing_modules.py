"""Lets a script import modules that are not installed, and fails where it first uses one.

Many scripts import a plotting or monitoring module that their network does not depend on.
"""

import sys
from collections.abc import Collection
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn


class _Missing:
    """Anything that is imported from such a module."""

    def __init__(self, module: str) -> None:
        self._module = module

    def _fail(self, *_: Any, **__: Any) -> NoReturn:
        raise ModuleNotFoundError(f"No module named {self._module!r}", name=self._module)

    # Python itself refuses the other operations, such as arithmetic.
    __getattr__ = __call__ = __repr__ = __bool__ = __eq__ = __hash__ = _fail


class _Importer(Loader):
    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if is_within(name, self._names) else None

    def exec_module(self, module: ModuleType) -> None:
        def attribute(name: str) -> _Missing:
            if name.startswith("__"):  # tools look for `__file__` in every module
                raise AttributeError(name)
            return _Missing(module.__name__)

        vars(module)["__getattr__"] = attribute


def is_within(name: str, packages: Collection[str]) -> bool:
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def allow_imports(names: Collection[str]) -> None:
    sys.meta_path.append(_Importer(names))
