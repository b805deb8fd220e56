"""Putting a new response back among the fitted rows, under the names that the formula reads."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...formula.labels import LEVELS
from ...formula.parse import syntax_tree
from ...formula.sample import Sample

_UNDO: dict[type, Any] = {
    ast.Div: np.multiply,
    ast.Mult: np.divide,
    ast.Add: np.subtract,
    ast.Sub: np.add,
}


def _column(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def _invert(node: ast.expr, values: Any, is_status: bool = False) -> tuple[str, Any] | None:
    """Find a column, and its values, for which an expression has these values."""
    if (name := _column(node)) is not None:
        return name, values
    match node:
        case ast.Call(ast.Name("I" | "C"), [inner, *_]):
            return _invert(inner, values, is_status)
        case ast.Compare(inner, [ast.Eq() | ast.NotEq() as test], [ast.Constant(code)]) if (
            is_status
        ):
            other = f"not {code}" if isinstance(code, str) else int(not code)
            equal = values == isinstance(test, ast.Eq)
            return _invert(inner, np.where(equal, np.asarray(code), other))
        case _ if np.asarray(values).dtype.kind not in "iuf":
            return None
        case ast.BinOp(ast.Constant(1), ast.Sub(), inner):
            return _invert(inner, 1 - np.asarray(values))
        case ast.BinOp(inner, op, ast.Constant(int() | float() as by)) if type(op) in _UNDO and by:
            return _invert(inner, _UNDO[type(op)](np.asarray(values), by))
        case ast.Call(ast.Attribute(ast.Name("np"), "log"), [inner]):
            return _invert(inner, np.exp(np.asarray(values)))
    return None


def _names_in(codes: Iterable[str]) -> set[str | None]:
    return {_column(node) for code in codes for node in ast.walk(syntax_tree(code))}


def fitted_frame(sample: Sample) -> pd.DataFrame:
    """Return a formula's fitted rows: as given, or after loading as far as the design shows."""
    if sample.source is None:
        return pd.DataFrame(_formula_columns(sample), index=sample.index)
    return sample.source.frame(sample.positions)


def with_response(sample: Sample, response: Mapping[str, Array]) -> pd.DataFrame:
    """Return the fitted rows with this response, which is keyed by role."""
    rows, values = sample.rows, dict(response)
    if "entry" in sample.response:
        values["entry"] = rows.entry_times.copy()
    codes = {role: sample.response.get(role, role) for role in values}
    design = sample.design
    if design is None:
        columns = _array_columns(sample)
        for role, name in codes.items():
            columns[_unused(name, columns)] = values[role]
        return pd.DataFrame(columns, index=sample.index)

    frame = fitted_frame(sample).copy()
    others = [*design.offsets, *design.strata, *design.cluster, *chain(*design.groupings.values())]
    taken = _names_in([*design.factors, *(expression.code for expression in others)])
    columns, stale = {}, set()
    # Entry goes last: it is left out if it shares a column with the new times.
    for role, code in codes.items():
        inverse = _invert(syntax_tree(code), values[role], role == "status")
        if role not in sample.response:
            columns[_unused(role, {*taken, *columns})] = values[role]
        elif inverse is not None and inverse[0] not in {*taken, *columns}:
            columns[inverse[0]] = inverse[1]
        elif role != "entry" or sample.source is None:
            # Left in place, the old response would be refitted without a sign of it.
            stale |= _names_in([code]) - taken
            columns[_unused(code, {*taken, *columns})] = values[role]
    frame = frame.drop(columns=[name for name in stale if name in frame.columns])
    for name, column in columns.items():
        frame[name] = column
    return frame


def _unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


def _codes(sample: Sample, part: str) -> Array:
    rows = sample.rows
    if rows.levels is not None and part.startswith(LEVELS):
        return rows.levels[list(sample.groupings).index(part.removeprefix(LEVELS))]
    return rows.extras[part] if part in rows.extras else getattr(rows, part)


def _design_columns(sample: Sample) -> dict[str, Any]:
    """Return the columns of the design, without the copies and intercepts that a model added."""
    exog, names = sample.rows.exog, sample.covariate_names
    exog = np.add(*np.split(exog, 2)) if sample.by_member else exog[len(exog) - len(names) :]
    return dict(zip(names, exog, strict=True))


def _array_columns(sample: Sample) -> dict[str, Any]:
    columns = _design_columns(sample)
    for part, labels in sample.labels.items():
        if not part.startswith(LEVELS):
            columns[_unused(part, columns)] = labels.take(_codes(sample, part)).to_numpy()
    for part in ("offset", "weights"):
        if getattr(sample.rows, part) is not None:
            columns[_unused(part, columns)] = getattr(sample.rows, part)
    return columns


def _formula_columns(sample: Sample) -> dict[str, Any]:
    """Work the data's columns back from a saved design, as far as that can be done."""
    design, rows, built = sample.design, sample.rows, _design_columns(sample)
    assert design is not None
    variables: dict[str, Any] = {}
    labelled = {LEVELS + name: own for name, own in design.groupings.items()}
    for part, expressions in (
        labelled | {"groups": design.cluster, "strata": design.strata}
    ).items():
        for level, expression in enumerate(expressions):
            labels = sample.labels[part].get_level_values(level)
            variables[expression.code] = labels.take(_codes(sample, part)).to_numpy()
    terms = design.terms + [term for part in design.random for term in part.terms]
    if rows.random is not None:
        names = (name for part in design.random for name in part.names)
        built |= dict(zip(names, rows.random, strict=True))
    for term in terms:
        factor = design.factors[term.factors[0]] if len(term.factors) == 1 else None
        if factor is None or not set(term.columns) <= set(built):
            continue
        code, block = term.factors[0], np.array([built[name] for name in term.columns])
        if factor.levels is not None:
            contrast = term.subterms[0].contrasts[code]
            nearest = ((contrast**2).sum(axis=1)[:, None] - 2 * contrast @ block).argmin(axis=0)
            variables[code] = pd.Categorical.from_codes(nearest, factor.levels)
        elif factor.width == 1:
            variables[code] = block[0]
    if rows.offset is not None:
        variables[" + ".join(expression.code for expression in design.offsets)] = rows.offset

    columns: dict[str, Any] = {}
    # Plain columns first, since they need no arithmetic.
    for code in sorted(variables, key=lambda code: _column(syntax_tree(code)) is None):
        columns.setdefault(*_invert(syntax_tree(code), variables[code]) or (code, variables[code]))
    for term in terms:
        needed = {name for code in term.factors for name in design.factors[code].expression.columns}
        if not needed <= set(columns):
            columns |= {n: built[n] for n in term.columns if n in built and n not in columns}
    if "member" in sample.labels:
        labels = sample.labels["member"]
        members = pd.Categorical.from_codes(_codes(sample, "member"), labels)
        columns.setdefault(sample.extra_columns.get("member", "member"), members)
    if rows.weights is not None:
        columns[_unused("weights", columns)] = rows.weights
    return columns
