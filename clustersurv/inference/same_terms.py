"""Checking that the parameters of several fits mean the same, before they are averaged."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..base.record import FitRecord
from ..formula.columns.table import listing
from ..formula.design import Design
from ..formula.expressions import Expression
from ..formula.parse import syntax_tree


def _same(a: Any, b: Any) -> bool:
    """Compare nested plain data, allowing for rounding."""
    if a is b:
        return True
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return set(a) == set(b) and all(_same(a[key], b[key]) for key in a)
    if is_dataclass(a) and type(a) is type(b):
        return all(_same(getattr(a, field.name), getattr(b, field.name)) for field in fields(a))
    if sparse.issparse(a) and sparse.issparse(b):
        return bool(a.shape == b.shape and (a != b).nnz == 0)
    if pd.api.types.is_list_like(a) and pd.api.types.is_list_like(b):
        a, b = (np.asarray(v) if isinstance(v, pd.DataFrame) else v for v in (a, b))
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.array_equal(a, b):
            return True
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float | np.floating) and isinstance(b, float | np.floating):
        return bool(np.isclose(a, b, rtol=1e-10, atol=0, equal_nan=True))
    if hasattr(a, "__code__") and hasattr(b, "__code__"):
        # A function that is defined again for each imputation may hold that one's constants.
        cells = ([c.cell_contents for c in f.__closure__ or ()] for f in (a, b))
        return a.__code__ == b.__code__ and _same(a.__defaults__, b.__defaults__) and _same(*cells)
    if type(a) is type(b) and getattr(a, "__dict__", None) and not callable(a):
        return _same(vars(a), vars(b))
    return bool(np.all(a == b))


def _outline(fit: FitRecord) -> dict[str, Any]:
    """List what defines the model, besides its coefficients."""
    sample = fit.sample
    design = sample.design or Design({}, [], [], [], [])
    return {
        "model": type(fit.model).__name__,
        **{f"option `{name}`": value for name, value in fit.model._options.items()},
        "cov_type": fit.covariance.kind,
        "use_t": fit.use_t,
        "units of the covariance": "its own" if fit.covariance.groups is None else "`groups`",
        "response": sample.response,
        "strata": [e.code for e in design.strata],
        "offset": [e.code for e in design.offsets],
        "cluster": [e.code for e in design.cluster] + list(design.groupings),
        "weights": "none" if sample.rows.weights is None else "some",
    }


def check_same_terms(fits: list[FitRecord]) -> None:
    """Refuse fits that are not of one model, with one coding of its terms."""
    first = fits[0]
    for number, fit in enumerate(fits[1:], start=1):
        which, outline = f"fits[0] and fits[{number}]", _outline(fit)
        for what, value in _outline(first).items():
            if not _same(value, outline[what]):
                raise ValueError(
                    f"{which} differ in their {what}: {value!r:.80} and {outline[what]!r:.80}. Fit "
                    "the same model to every imputation."
                )
        if first.names != fit.names:
            lone = [n for n in first.names + fit.names if (n in first.names) != (n in fit.names)]
            detail = f"only one has {listing(lone)}" if lone else "their order differs"
            raise ValueError(
                f"{which} have different terms: {detail}. Use one formula for every imputation, "
                "and merge any level that some of them lack."
            )
        if not _same(first.estimate.constraints, fit.estimate.constraints):
            raise ValueError(f"{which} have different constraints. Give all the same.")
        knots = [own.sample.model_constants.get("knots") for own in (first, fit)]
        if not _same(*knots):
            raise ValueError(
                f"The baselines of {which} have different knots. Give every fit "
                f"knots={_numbers(knots[0])}."
            )
    designs = [fit.sample.design for fit in fits if fit.sample.design is not None]
    for code, factor in designs[0].factors.items() if len(designs) == len(fits) else ():
        factors = [design.factors.get(code, factor) for design in designs]
        for number, other in enumerate(factors):
            if factor.levels != other.levels:
                raise ValueError(
                    f"`{code}` has different levels in fits[0] and fits[{number}], so its terms "
                    f"differ: {listing(factor.levels or [])} and {listing(other.levels or [])}. "
                    "Give it the same levels in every imputation."
                )
        own = [other.expression for other in factors]
        is_same = all(
            _same((e.memory, e.variables), (own[0].memory, own[0].variables)) for e in own
        )
        if not is_same or (any(e.pools_rows for e in own) and not _same_columns(fits, code)):
            fixed = _with_constants(own)
            remedy = (
                f"Write `{fixed}` in its place."
                if fixed
                else ("Write its constants into the formula, the same for every imputation.")
            )
            raise ValueError(
                f"The imputations have different terms: `{code}` takes its knots, centre or scale "
                f"from the data, so its coefficients do not mean the same in each. {remedy}"
            )


def _same_columns(fits: list[FitRecord], code: str) -> bool:
    """Say whether a factor's own columns are known to be equal in all the fits."""
    sample = fits[0].sample
    assert sample.design is not None
    terms = [term for term in sample.design.terms if code in term.factors]
    names = [n for term in [t for t in terms if len(t.factors) == 1] or terms for n in term.columns]
    copies = {prefix + name for prefix in ["", *sample.prefixes] for name in names}
    own = [j for j, name in enumerate(sample.names) if name in copies]
    return len(sample) > 0 and all(
        np.array_equal(sample.rows.exog[own], fit.sample.rows.exog[own]) for fit in fits
    )


def _numbers(values: Any) -> str:
    return repr([float(f"{value:.6g}") for value in values])


def _with_constants(expressions: list[Expression]) -> str | None:
    """Rewrite one of patsy's transforms with constants that suit all the imputations."""
    states = [expression.memory.get(0, {}) for expression in expressions]
    state, tree = states[0], syntax_tree(expressions[0].code)
    if len(expressions[0].memory) > 1 or not state:
        return None
    match tree:
        case ast.Call(ast.Name(name), [argument, *_]):
            x = ast.unparse(argument)
        case _:
            return None
    if name == "center":
        return f"I({x} - {float(np.ravel(state['_sum'] / state['_count'])[0]):.6g})"
    if name in ("standardize", "scale") and not tree.keywords and len(tree.args) == 1:
        mean, sd = state["current_mean"], np.sqrt(state["current_M2"] / state["current_n"])
        return f"I(({x} - {float(np.ravel(mean)[0]):.6g}) / {float(np.ravel(sd)[0]):.6g})"
    if name not in ("bs", "cr", "cc"):
        return None
    knots, ends = state["_all_knots"], state["_degree"] + 1 if name == "bs" else 1
    low = float(min(own["_all_knots"][0] for own in states))
    high = float(max(own["_all_knots"][-1] for own in states))
    written = f"knots={_numbers(knots[ends:-ends])}, lower_bound={low!r}, upper_bound={high!r}"
    if name == "bs":
        kept = [ast.unparse(k) for k in tree.keywords if k.arg == "include_intercept"]
        written = ", ".join([written, f"degree={ends - 1}", *kept])
    elif state["_constraints"] is not None:
        # Centring depends on the data too. Zero at the first knot gives the same curves.
        written += f", constraints={[[1] + [0] * (state['_constraints'].shape[1] - 1)]}"
    return f"{name}({x}, {written})"
