"""How terms and parameters are written for a reader. The names in ``params`` stay as they are."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable

from ...formula.columns.values import label_text, name_text
from ...formula.design import Factor
from ...formula.parse import column_name, syntax_tree
from ...formula.sample import Sample

_BRACKETED = re.compile(r"(\[(?:[TSHD]\.)?)([^\[\]]+)\]")


def is_spline(factor: Factor) -> bool:
    """Recognise a basis, whose columns mean nothing alone, and not a matrix of covariates."""
    expression = factor.expression
    if factor.width == 1 or expression.is_column:
        return False
    return len(expression.columns) == 1 or expression.code.startswith("te(")


def spline_coefficients(sample: Sample) -> list[int]:
    """Find the coefficients of splines and of their interactions."""
    if (design := sample.design) is None:
        return []
    terms = [t for t in design.terms if any(is_spline(design.factors[f]) for f in t.factors)]
    columns = sample.term_columns()
    return [j for p in sample.prefixes for t in terms for j in columns.get(p + t.name, [])]


def variable_name(factor: Factor) -> str:
    """Name a factor without ``C()``, ``I()``, ``Q()`` or a spline's call. Transforms stay."""
    code = factor.expression.code
    match syntax_tree(code):
        case ast.Call(ast.Name("te")):
            return ", ".join(factor.expression.columns)
        case ast.Call(ast.Name("C" | "I" | "bs" | "cr" | "cc" | "strata") as call, [first, *more]):
            code = ", ".join(map(ast.unparse, [first, *more] if call.id == "strata" else [first]))
        case _ if is_spline(factor):
            return factor.expression.columns[0]
    return column_name(code) or code


def shown_names(sample: Sample, names: Iterable[str]) -> list[str]:
    """Write whole-number levels in parameters' names as ``C(x)[T.1]``, not ``C(x)[T.1.0]``."""
    factors = sample.design.factors.values() if sample.design else []
    levels = [level for factor in factors for level in factor.levels or []]
    for part in ("strata", "member", "cause"):
        levels += list(sample.labels.get(part, []))
    # Only texts that came from numbers change: a level that is the text "1.0" is kept.
    shown = {name_text(level): label_text(level) for level in levels}
    shown |= {level: level for level in levels if isinstance(level, str)}

    def tidy(name: str) -> str:
        prefix = next((p for p in sample.prefixes if p and name.startswith(p)), "")
        rest = _BRACKETED.sub(lambda m: f"{m[1]}{shown.get(m[2], m[2])}]", name[len(prefix) :])
        return f"{shown.get(prefix[:-1], prefix[:-1])}:{rest}" if prefix else rest

    return [tidy(name) for name in names]
