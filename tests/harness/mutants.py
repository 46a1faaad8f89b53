"""Every small, wrong edit of the protocol code. Each is made in memory, to one function.

Edits that could only crash at once (dropping the first assignment of a name) are left out, because
they would flatter the tests. So are assertions and log lines, which promise nothing to a client.
"""

import ast
import copy
import importlib
import inspect
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import CodeType

ROOT = Path(__file__).parents[2]

_PATTERNS = [
    *("raft/*.py", "txn/*.py", "txn/machine/*.py", "txn/store/*.py"),
    *(f"kvstore/server/peers/{name}.py" for name in ("link", "peers", "clock", "wall_clock")),
    *("kvstore/server/ranges/**/*.py", "kvstore/server/requests/timestamps.py"),
]
FILES = [str(path.relative_to(ROOT)) for glob in _PATTERNS for path in sorted(ROOT.glob(glob))]

_PAIRS = [
    *((ast.Lt, ast.LtE), (ast.Gt, ast.GtE), (ast.Eq, ast.NotEq)),
    *((ast.In, ast.NotIn), (ast.Is, ast.IsNot), (ast.Add, ast.Sub)),
    *(("min", "max"), ("any", "all")),
]
_OPPOSITES = {**dict(_PAIRS), **{other: one for one, other in _PAIRS}}

reached = set()
"""The file and line of each statement that has run while `instrumented`."""


@dataclass(frozen=True)
class Mutant:
    file: str
    function: str
    line: int
    """Of the statement that holds the edit."""
    old: ast.AST = field(repr=False)
    new: ast.AST = field(repr=False)

    @property
    def edit(self):
        return f"{self.function}: {_text(self.old)}  ->  {_text(self.new)}"

    def __str__(self):
        return f"{self.file}:{self.line} {self.edit}"

    def plant(self):
        # The copy takes whatever its memo holds for a node as the copy of that node.
        tree = copy.deepcopy(_parse(self.file), {id(self.old): self.new})
        _install(self.file, tree)


def all_mutants():
    return [
        Mutant(file, name, statement.lineno, old, new)
        for file in FILES
        for name, function in _functions(_parse(file))
        for statement in _statements(function)
        for old, new in _edits(statement, function)
    ]


@contextmanager
def instrumented():
    """Meanwhile each statement that runs adds itself to `reached`."""
    for file in FILES:
        tree = copy.deepcopy(_parse(file))
        for _, function in _functions(tree):
            for node in list(ast.walk(function)):
                for part in "body", "orelse", "finalbody":
                    if isinstance(block := getattr(node, part, None), list):
                        block[:] = [new for old in block for new in (_mark(file, old), old)]
        _module(file)._reached = reached.add
        _install(file, tree)
    try:
        yield
    finally:
        for file in FILES:
            _install(file, _parse(file))


def _mark(file, statement):
    return ast.parse(f"_reached({(file, statement.lineno)})").body[0]


def _edits(statement, function):
    if _can_drop(statement, function):
        yield statement, ast.Pass()
    if isinstance(statement, ast.If):
        yield from _constants_for(statement.test)
    if isinstance(statement, ast.AugAssign) and type(statement.op) in _OPPOSITES:
        yield statement, _with(statement, op=_OPPOSITES[type(statement.op)]())
    for node in _expressions(statement):
        match node:
            case ast.Compare(ops=ops):
                for n, op in enumerate(ops):
                    yield node, _with(node, ops=[*ops[:n], _OPPOSITES[type(op)](), *ops[n + 1 :]])
            case ast.BoolOp(values=values):
                for n in range(len(values)):
                    rest = values[:n] + values[n + 1 :]
                    yield node, _with(node, values=rest) if len(rest) > 1 else rest[0]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                yield node, _with(node, op=_OPPOSITES[type(node.op)]())
            case ast.UnaryOp(op=ast.Not()):
                yield node, node.operand
            case ast.Call(func=ast.Name(id=name)) if name in _OPPOSITES:
                yield node, _with(node, func=ast.Name(_OPPOSITES[name], ast.Load()))
            case ast.Constant(value=bool(value)):
                yield node, ast.Constant(not value)
            case ast.IfExp(test=test) | ast.comprehension(ifs=[test]):
                yield from _constants_for(test)


def _constants_for(test):
    if not any(isinstance(node, ast.NamedExpr) for node in ast.walk(test)):
        yield from ((test, ast.Constant(value)) for value in (True, False))


def _can_drop(statement, function):
    match statement:
        case ast.Assign(targets=[ast.Attribute() | ast.Subscript(), *_]):
            return function.name != "__init__"
        case ast.Expr(value=ast.Call(func=ast.Attribute(attr="__init__"))):
            return False
        case ast.Expr(value=value):
            return not isinstance(value, ast.Constant)
        case ast.Return(value=value):
            return value is None
    return isinstance(statement, ast.AugAssign | ast.Delete | ast.Raise | ast.Break | ast.Continue)


def _statements(function):
    found = [node for node in ast.walk(function) if isinstance(node, ast.stmt)][1:]
    return sorted((s for s in found if not _is_only_a_report(s)), key=lambda s: s.lineno)


def _is_only_a_report(statement):
    match statement:
        case ast.Assert() | ast.Expr(value=ast.Call(func=ast.Attribute(value=ast.Name(id="log")))):
            return True
    return False


def _expressions(node):
    """Those of the statement itself, and not of the statements in it."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.stmt | ast.arguments | ast.pattern):
            yield child
            yield from _expressions(child)


def _functions(node, prefix=""):
    for child in node.body:
        if isinstance(child, ast.ClassDef):
            yield from _functions(child, f"{prefix}{child.name}.")
        elif isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef):
            yield prefix + child.name, child


def _install(file, tree):
    """Swaps the code inside the functions, so that every reference to them gets the new."""
    compiled = compile(ast.fix_missing_locations(tree), ROOT / file, "exec")
    for name, _ in _functions(tree):
        code, owner = compiled, _module(file)
        for part in name.split("."):
            code = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == part)
            owner = vars(owner)[part]
        function = inspect.unwrap(getattr(owner, "fget", owner))
        function.__code__ = code


def _with(node, **fields):
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _text(node):
    return " ".join(ast.unparse(node).split())


def _module(file):
    return importlib.import_module(file.removesuffix(".py").replace("/", "."))


@cache
def _parse(file):
    return ast.parse((ROOT / file).read_text())
