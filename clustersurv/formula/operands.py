"""What an expression does with its columns, and giving each the type that this calls for.

Python takes ``"12" * 2``, ``"2" == 2`` and ``"high" > "low"`` without complaint, and none of them
means what the formula's author meant.
"""

from __future__ import annotations

import ast
from functools import lru_cache

import numpy as np
import pandas as pd

from .parse import syntax_tree
from .values import look_up

_ARITHMETIC = (ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow)
_NUMERIC_TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "abs")


def _names(nodes: list[ast.expr]) -> frozenset[str]:
    """Pick out the nodes that are just a name, quoted or not."""
    names = set()
    for node in nodes:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(value=str(name))]):
                names.add(name)
    return frozenset(names)


def _is_number(node: ast.expr) -> bool:
    match node:
        case ast.UnaryOp(ast.USub(), operand):
            return _is_number(operand)
        case ast.List([_, *_] as items) | ast.Tuple([_, *_] as items):
            return all(map(_is_number, items))
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def _comparisons(code: str) -> list[list[ast.expr]]:
    """List the sides of each comparison."""
    found = []
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.Compare(left, _, others):
                found.append([left, *others])
            case ast.Call(ast.Attribute(left, "isin" | "eq" | "ne"), [other]):
                found.append([left, other])
    return found


@lru_cache(maxsize=1024)
def compared_names(code: str) -> frozenset[str]:
    """Find the names that are compared as they stand."""
    return _names([side for sides in _comparisons(code) for side in sides])


@lru_cache(maxsize=1024)
def sought_labels(code: str) -> list[tuple[str, str]]:
    """Pair each name with the text that it is compared with."""
    found = []
    for sides in _comparisons(code):
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        texts = [i.value for i in items if isinstance(i, ast.Constant) and isinstance(i.value, str)]
        found += [(name, text) for name in sorted(_names(sides)) for text in texts]
    return found


@lru_cache(maxsize=1024)
def numeric_names(code: str, adds: bool) -> frozenset[str]:
    """Find the names that are used as numbers. Unless ``adds``, ``a + b`` may join text."""
    operands = [s for sides in _comparisons(code) if any(map(_is_number, sides)) for s in sides]
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.BinOp(left, ast.Add(), right) if adds or _is_number(left) or _is_number(right):
                operands += [left, right]
            case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
                operands += [left, right]
            case ast.UnaryOp(ast.USub(), operand):
                operands.append(operand)
            case ast.Call(ast.Name(name), [first, *_]) if name in _NUMERIC_TRANSFORMS:
                operands.append(first)
            case ast.Call(ast.Attribute(ast.Name("np"), name), [first]) if isinstance(
                vars(np).get(name), np.ufunc
            ):
                operands.append(first)
    return _names(operands)


def is_text(column: pd.Series) -> bool:
    """Say whether a ``plain`` column holds text, in some rows at least."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in ("string", "mixed", "mixed-integer")
    return isinstance(column.dtype, pd.StringDtype)


def with_categories(column: pd.Series, known: pd.Index, ordered: bool, what: str) -> pd.Series:
    """Give new rows the categories of the fitted column, in their order."""
    codes = look_up([column], known, what)
    return pd.Series(pd.Categorical.from_codes(codes, known, ordered), column.index)
