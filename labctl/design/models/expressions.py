"""Checking and evaluating the formulas of a process matrix."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

from labctl.base.errors import InputError, suggest

_TINY = 1e-30  # keeps 0/0 at 0 in a tank with neither substrate nor biomass
_FUNCTIONS = {"M": lambda x, k: x / (k + x + _TINY), "I": lambda x, k: k / (k + x + _TINY)}
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.USub, ast.Load)


def checked(expression: str | float, names: Collection[str]) -> str:
    """Python source for `expression`, which may hold numbers, `names`, + - * /, M(x, K) and I(x, K)."""
    try:
        tree = ast.parse(str(expression).strip(), mode="eval").body
    except SyntaxError:
        raise InputError(f"'{expression}' is not a formula") from None
    _check(tree, names)
    return f"({ast.unparse(tree)})"


def _check(node: ast.AST, names: Collection[str]) -> None:
    children: list[ast.AST] = []
    match node:
        case ast.Name(id=name):
            if name not in names:
                raise InputError(f"'{name}' is unknown. {suggest(name, names)}")
        case ast.Constant(value=int() | float()):
            pass
        case ast.Call(func=ast.Name(id=name), args=[x, k], keywords=[]) if name in _FUNCTIONS:
            children = [x, k]
        case _ if isinstance(node, _OPERATORS):
            children = list(ast.iter_child_nodes(node))
        case _:
            raise InputError("a formula may hold only numbers, names, + - * /, M(x, K) and I(x, K)")
    for child in children:
        _check(child, names)


def evaluate(expression: str | float, values: Mapping[str, float]) -> float:
    return float(eval(checked(expression, values), {"__builtins__": {}, **_FUNCTIONS}, values))


def define(name: str, source: str) -> Any:
    """Run `source`, which is put together from checked expressions, and return its function `name`."""
    namespace: dict[str, Any] = {"__builtins__": {}, **_FUNCTIONS}
    exec(source, namespace)
    return namespace[name]
