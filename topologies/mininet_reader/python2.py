"""Compiles a script that was written for Python 2, and keeps its line numbers."""

import ast
import builtins
import functools
import os
import re
import tempfile
import warnings
from types import CodeType
from typing import Any

_DIVIDE = "_python2_divide"
# The first makes a script's imports relative, and the second would add a line.
_UNWANTED_FIXES = ("fix_import", "fix_reduce")


def compile_script(text: str, file: str, python2: bool) -> tuple[CodeType, bool]:
    """Also says if it was taken as Python 2, which is tried when Python 3 cannot parse it."""
    attempts = [True, False] if python2 or re.match("#!.*python2", text) else [False, True]
    errors = []
    for as_python2 in attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return compile(_converted(text) if as_python2 else text, file, "exec"), as_python2
        except SyntaxError as error:
            error.filename = file
            errors.append(error)
    # The parser that got further had the right version.
    raise max(errors, key=lambda error: error.lineno or 0)


def may_be_python2(text: str) -> bool:
    """For a script that is valid Python 3."""
    return not re.match("#!.*python3", text) and not re.search(r"""[ (=,]f["'].*\{""", text)


def is_python2_module(name: str) -> bool:
    _converter()
    from fissix.fixes import fix_imports, fix_urllib

    return name in fix_imports.MAPPING or name in fix_urllib.MAPPING


def _converted(text: str) -> ast.Module:
    tool = _converter()
    from fissix.pgen2.parse import ParseError
    from fissix.pgen2.tokenize import TokenError

    # In Python 2, a tab indents to the next multiple of eight.
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(8), text)
    try:
        tree = ast.parse(str(tool.refactor_string(text + "\n", "script")))
    except ParseError as error:
        raise SyntaxError("invalid syntax", ("", error.context[1][0], 0, "")) from None
    except TokenError as error:
        raise SyntaxError(error.args[0]) from None
    vars(builtins).update({_DIVIDE: _divide, "reduce": functools.reduce})
    if not re.search(r"(?m)^from __future__ import .*\bdivision\b", text):
        _IntegerDivision().visit(tree)
    return ast.fix_missing_locations(tree)


@functools.cache
def _converter() -> Any:
    # On import, fissix writes a cache: not in a home that is read-only, or by root in a user's.
    with tempfile.TemporaryDirectory() as cache:
        before = os.environ.copy()
        os.environ["XDG_CACHE_HOME"] = cache
        from fissix import refactor

        os.environ.clear()
        os.environ.update(before)
    fixes = refactor.get_fixers_from_package("fissix.fixes")
    return refactor.RefactoringTool([fix for fix in fixes if not fix.endswith(_UNWANTED_FIXES)])


def _divide(a: Any, b: Any) -> Any:
    return a // b if isinstance(a, int) and isinstance(b, int) else a / b


class _IntegerDivision(ast.NodeTransformer):
    """The converter leaves `/` alone, since only the values can tell what it does."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Div):
            return node
        call = ast.Call(ast.Name(_DIVIDE, ast.Load()), [node.left, node.right], [])
        return ast.copy_location(call, node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Div):
            return node
        old = ast.parse(ast.unparse(node.target), mode="eval").body
        call = ast.Call(ast.Name(_DIVIDE, ast.Load()), [old, node.value], [])
        return ast.copy_location(ast.Assign([node.target], call), node)
