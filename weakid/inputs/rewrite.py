"""Compile a formula's factor so that its calls, comparisons and arithmetic pass through hooks."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

import patsy.builtins

from weakid.errors import FormulaError

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


# An expression with one of these deals with its missing values itself.
_HANDLES_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"),
    *("ffill", "bfill", "interpolate", "combine_first", "transform"),
}


@dataclass(frozen=True)
class Compiled:
    code: CodeType
    names: frozenset[str]
    called: frozenset[str]
    handles_missing: bool


class _Hooks(ast.NodeTransformer):
    def __init__(self) -> None:
        self.names: set[str] = set()
        self.called: set[str] = set()

    @staticmethod
    def _hook(name: str, *args: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(f"_weakid_{name}", ast.Load()), list(args), [])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        self.names.add(node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        # A column may well be called C or I, so a function's name is looked up on its own.
        if isinstance(node.func, ast.Name) and node.func.id in PATSY_NAMES:
            self.called.add(node.func.id)
            function = ast.Name(f"_weakid_function_{node.func.id}", ast.Load())
        else:
            function = self.visit(node.func)
        call = self._hook("call", function, *map(self.visit, node.args))
        call.keywords = list(map(self.visit, node.keywords))
        return call

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, *others = (
            self._hook("compared", self.visit(x)) for x in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, list(others))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
            left, right = self._hook("number", left), self._hook("number", right)
        if isinstance(node.op, ast.BitXor):
            left, right = self._hook("truth", left), self._hook("truth", right)
        return ast.BinOp(left, node.op, right)


@lru_cache(maxsize=1024)
def compile_factor(code: str) -> Compiled:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise FormulaError(
            f"Cannot read the term {code!r}. Join terms with +, and write a column whose name has "
            'spaces or signs as Q("its name").'
        ) from None
    words = {getattr(node, "attr", getattr(node, "id", None)) for node in ast.walk(tree)}
    hooks = _Hooks()
    compiled = compile(ast.fix_missing_locations(hooks.visit(tree)), "<formula>", "eval")
    handles_missing = not _HANDLES_MISSING.isdisjoint(words)
    return Compiled(compiled, frozenset(hooks.names), frozenset(hooks.called), handles_missing)
