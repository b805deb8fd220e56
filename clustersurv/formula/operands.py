"""What an expression does with its columns, and giving each the type that this calls for.

Python takes ``"12" * 2``, ``"2" == 2`` and ``"high" > "low"`` without an error, and none of them
means what the formula's author meant.
"""

from __future__ import annotations

import ast
import unicodedata
from functools import lru_cache
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from .columns.values import as_numbers, is_dates, look_up, parse_number, plain
from .parse import syntax_tree

_ARITHMETIC = (ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow)
_NUMERIC_TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "abs")
_LOOKING_UP = ("isin", "in1d", "interp", "digitize", "cut", "Categorical")
_GAP_TESTS = ("isna", "isnull", "notna", "notnull", "isnan", "fillna")
_SOUGHT = ("x", "element", "values")  # the keywords of their first arguments


def _names(nodes: list[ast.expr]) -> frozenset[str]:
    """Pick out the nodes that are just a name, quoted or not."""
    names = set()
    for node in nodes:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(value=str(name))]):
                names.add(name)
    return frozenset(names)


@lru_cache(maxsize=1024)
def names_in(code: str) -> frozenset[str]:
    """Find the names in an expression that may be columns."""
    nodes = [node for node in ast.walk(syntax_tree(code)) if isinstance(node, ast.expr)]
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    return _names([node for node in nodes if node not in functions]) - {"np", "pd"}


@lru_cache(maxsize=1024)
def subtracted_names(code: str) -> frozenset[str]:
    """Find the names that are subtracted or divided by: in a time, its origin and its unit."""
    names: frozenset[str] = frozenset()
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.BinOp(_, ast.Sub() | ast.Div() | ast.FloorDiv(), right):
                names |= names_in(ast.unparse(right))
    return names


@lru_cache(maxsize=1024)
def gap_tested_names(code: str) -> frozenset[str]:
    """Find the names whose gaps an expression deals with itself, as in ``died.notna()``."""
    tested = []
    for node in ast.walk(syntax_tree(code)):
        match node:
            case ast.Call(ast.Attribute(owner, method), arguments) if method in _GAP_TESTS:
                module = isinstance(owner, ast.Name) and owner.id in ("np", "pd") and arguments
                tested.append(arguments[0] if module else owner)
    return _names(tested)


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and not iskeyword(name) else f"Q({str(name)!r})"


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
def names_beside_numbers(code: str) -> frozenset[str]:
    """Find the names that are compared with a number."""
    return _names([s for sides in _comparisons(code) if any(map(_is_number, sides)) for s in sides])


@lru_cache(maxsize=1024)
def numeric_names(code: str, adds: bool) -> frozenset[str]:
    """Find the names that arithmetic is done on. Unless ``adds``, ``a + b`` may join text."""
    operands = []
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


@lru_cache(maxsize=1024)
def look_up_names(code: str) -> frozenset[str]:
    """Find the names that serve only as tables to look in, whose length therefore means nothing."""
    tree = syntax_tree(code)
    tables: list[ast.expr] = []
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Attribute(ast.Name("np" | "pd"), name), arguments, keywords):
                if name in ("searchsorted", "take"):
                    tables += arguments[:1]
                elif name in _LOOKING_UP:
                    tables += [*arguments[1:], *(k.value for k in keywords if k.arg not in _SOUGHT)]
            case ast.Call(ast.Attribute(_, "map" | "replace" | "isin"), arguments, keywords):
                tables += [*arguments, *(keyword.value for keyword in keywords)]
            case ast.Call(ast.Attribute(table, "reindex" | "get" | "take" | "searchsorted")):
                tables.append(table)
            case ast.Call(ast.Name("C"), [_, *arguments]):
                tables += arguments
            case ast.keyword("levels" | "knots" | "contrast", table):
                tables.append(table)
            case ast.Subscript(table, key):
                rows = key.elts[0] if isinstance(key, ast.Tuple) and key.elts else key
                if not isinstance(rows, ast.Slice | ast.Constant):
                    tables.append(table)
    inside = {id(node) for table in tables for node in _owners(table)}
    others = [n for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in inside]
    return _names([node for table in tables for node in _owners(table)]) - _names([*others])


def _owners(node: ast.expr) -> list[ast.expr]:
    """Follow ``a.b().c`` back to ``a``."""
    match node:
        case ast.Attribute(owner) | ast.Call(ast.Attribute(owner)):
            return _owners(owner)
    return [node]


def as_datetimes(column: pd.Series) -> pd.Series:
    """Give Python's dates the dtype that ``.dt`` needs, unless they lie outside its range."""
    # The first cell avoids a pass over text.
    if column.dtype != object or column.empty or isinstance(column.iloc[0], str):
        return column
    try:
        return pd.to_datetime(column) if is_dates(column) else column
    except ValueError:
        return column


def without_categories(column: Any) -> Any:
    """Turn categories that are numbers into plain numbers."""
    categorical = isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype)
    if categorical and column.cat.categories.dtype.kind in "biuf":
        return plain(pd.Series(np.asarray(column), column.index, name=column.name))
    return column


def read_numbers(column: pd.Series, what: str) -> pd.Series:
    """Read text or categories as the numbers that they show."""
    column = without_categories(column)
    if column.dtype.kind in "biuf":
        return column
    return pd.Series(as_numbers(column, what), column.index, name=column.name)


def has_numbers(column: pd.Series) -> bool:
    """Say whether any cell of a text column can be read as a number."""
    numbers = map(parse_number, column.dropna().unique())
    return any(number is not None and number == number for number in numbers)


def is_text(column: pd.Series) -> bool:
    """Say whether a ``plain`` column holds text, in some rows at least."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in ("string", "mixed", "mixed-integer")
    return isinstance(column.dtype, pd.StringDtype)


def with_categories(column: pd.Series, known: pd.Index, ordered: bool, what: str) -> pd.Series:
    """Give new rows the categories of the fitted column, in their order."""
    codes = look_up([column], known, what)
    return pd.Series(pd.Categorical.from_codes(codes, known, ordered), column.index)
