"""Small wrong changes to functions, put into a running process in place of the right code."""

import ast
import copy
import importlib
import types
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rsu.unit.ground import TRANSITIONS

ROOT = Path(__file__).parents[2]

_PAIRS = [
    (ast.Lt, ast.LtE),
    (ast.Gt, ast.GtE),
    (ast.Eq, ast.NotEq),
    (ast.In, ast.NotIn),
    (ast.Add, ast.Sub),
]
_SWAPS = dict(_PAIRS) | {second: first for first, second in _PAIRS}


class Mutant(NamedTuple):
    """A test can notice it only if it runs one of `lines` in `path`; with none, any test can."""

    path: str
    function: str
    lines: range
    change: str
    install: Callable[[], object]

    def __str__(self) -> str:
        return f"{self.path}:{self.lines.start} {self.function}: {self.change}"


def mutants_of(path: str, only: str | None = None) -> Iterator[Mutant]:
    """Of each function and method in this file, or of `only` that one."""
    module = importlib.import_module(path.removesuffix(".py").replace("/", "."))
    for top in ast.parse((ROOT / path).read_text()).body:
        owner = getattr(module, top.name) if isinstance(top, ast.ClassDef) else module
        for tree in top.body if isinstance(top, ast.ClassDef) else [top]:
            if not isinstance(tree, ast.FunctionDef) or only not in (None, tree.name):
                continue
            function = vars(owner)[tree.name]
            function = getattr(function, "fget", getattr(function, "__func__", function))
            for put, node in _places(tree):
                for old, new in _changes(node):
                    change = f"{_text(old)} -> {_text(new if old is node else new.test)}"
                    lines = range(old.lineno, old.end_lineno + 1)
                    install = partial(_install, function, tree, partial(put, new))
                    yield Mutant(path, tree.name, lines, change, install)


def mutants_of_transitions() -> Iterator[Mutant]:
    """Each event changes nothing, or frees the ground."""
    for state, row in TRANSITIONS.items():
        for event, right in row.items():
            for wrong in (each for each in (state, None) if each != right):
                install = partial(row.__setitem__, event, wrong)
                change = f"{state}, {event}: {right} -> {wrong}"
                yield Mutant("rsu/unit/ground.py", "TRANSITIONS", range(0), change, install)


def _places(parent: ast.AST) -> Iterator[tuple[Callable[[ast.AST], None], ast.AST]]:
    """Each node that runs, with a way to put another there."""
    for name, value in ast.iter_fields(parent):
        if name in ("annotation", "returns", "decorator_list", "defaults", "kw_defaults"):
            continue
        for index, node in enumerate(value) if isinstance(value, list) else [(None, value)]:
            if isinstance(node, ast.AST) and not isinstance(node, ast.Assert | ast.JoinedStr):
                at = (setattr, parent, name) if index is None else (list.__setitem__, value, index)
                yield partial(*at), node
                yield from _places(node)


def _changes(node: ast.AST) -> Iterator[tuple[ast.AST, ast.AST]]:
    """The part that is changed, and what stands in for the whole node."""

    def changed(**fields: object) -> ast.AST:
        vars(twin := copy.copy(node)).update(fields)
        return twin

    match node:
        case ast.If(test=test) | ast.IfExp(test=test):
            yield test, changed(test=ast.Constant(False))
        case ast.BoolOp(values=values):
            for value in values:
                rest = [other for other in values if other is not value]
                yield node, changed(values=rest) if len(rest) > 1 else rest[0]
        case ast.Compare(ops=ops):
            for index, op in enumerate(ops):
                if swap := _SWAPS.get(type(op)):
                    yield node, changed(ops=[*ops[:index], swap(), *ops[index + 1 :]])
        case ast.BinOp(op=ast.Add() | ast.Sub() as op):
            yield node, changed(op=_SWAPS[type(op)]())
        case ast.Call(func=ast.Name(id="min" | "max" as name)):
            yield node, changed(func=ast.Name("max" if name == "min" else "min", ast.Load()))
        case ast.Expr(value=ast.Call()) | ast.AugAssign() | ast.Delete():
            yield node, ast.Pass()
        case ast.Assign(
            targets=[ast.Attribute() | ast.Subscript() | ast.Tuple(elts=[ast.Attribute(), *_])]
        ):
            yield node, ast.Pass()


def _install(function: types.FunctionType, tree: ast.FunctionDef, change: Callable) -> None:
    change()
    code = compile(ast.fix_missing_locations(ast.Module([tree], [])), "<mutant>", "exec")
    (function.__code__,) = (c for c in code.co_consts if isinstance(c, types.CodeType))


def _text(node: ast.AST) -> str:
    return " ".join(ast.unparse(node).split())
