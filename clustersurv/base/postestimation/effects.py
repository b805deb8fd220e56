"""Ratios between settings of the covariates, and the test that an effect is a straight line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ...core.arrays import Array
from ...exceptions import DataError
from ...formula.columns.table import Table, listing
from ...formula.columns.values import as_numbers, kind_of
from ...formula.operands import quoted
from ...formula.settings import (
    Difference,
    InteractionError,
    columns_of,
    covariate,
    design_of,
    fitted_columns,
    term_matrix,
    terms_using,
)
from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest, critical_value, two_sided_pvalue
from ..record import FitRecord
from ..requirements import check_alpha, check_choice
from .profiles import profile_limits, shown_by_profile
from .ratios import main_ratio

KINDS = ("hazard", "time", "odds", "mean", "linear")
COLUMNS = ["estimate", "lower", "upper", "pvalue"]


class Part(NamedTuple):
    """One copy of the terms: that of a cause or a member, or the model's only one."""

    prefix: str
    label: Any = None
    role: str | None = None  # "cause" or "member"


def read_parts(fit: FitRecord, cause: Any = None, member: Any = None) -> list[Part]:
    """List the copies of the terms, or pick the one that was asked for."""
    sample, name = fit.sample, type(fit.model).__name__
    role = "member" if sample.by_member else "cause" if sample.prefixes != [""] else None
    for argument, value in (("cause", cause), ("member", member)):
        if value is not None and argument != role:
            raise ValueError(f"{name} has no coefficients by {argument}, so drop `{argument}=`.")
    if role is None:
        return [Part("")]
    labels = list(sample.parts) if sample.parts else sample.labels[role].tolist()
    wanted = member if cause is None else cause
    if wanted is None:
        return [Part(p, label, role) for p, label in zip(sample.prefixes, labels, strict=True)]
    if sample.by_cause:
        return [Part(sample.prefixes[sample.cause_code(wanted) - 1], wanted)]
    check_choice(role, wanted, labels)
    return [Part(sample.prefixes[labels.index(wanted)], wanted)]


def rows_and_events(fit: FitRecord, prefix: str) -> tuple[Array, Array]:
    """Mask the rows that the part with this prefix models, and its events."""
    sample, rows = fit.sample, fit.sample.rows
    position, used = sample.prefixes.index(prefix), np.ones(len(rows), dtype=bool)
    if sample.by_member:
        used = rows.extras["member"] == position
    if sample.by_cause:
        return used, rows.cause == position + 1
    is_death = sample.parts is not None and position == 1
    return used, used & (rows.extras["terminal"] if is_death else rows.status).astype(bool)


def read_kind(fit: FitRecord, kind: str | None) -> str:
    """Check the kind of ratio. By default it is that of the summary."""
    if kind is not None:
        check_choice("kind", kind, KINDS)
    found = kind or main_ratio(fit)
    if found is None:
        raise ValueError(
            f"In this {type(fit.model).__name__} a covariate multiplies neither the hazard nor the "
            "time by a constant, so there is no ratio. kind='linear' gives the difference of "
            "linear predictors."
        )
    if found != "linear":
        fit.model._log_ratio_factors(found, fit.params)
    return found


def scale_name(fit: FitRecord, kind: str) -> str:
    """Name what a contrast of this kind is."""
    if kind == "linear":
        return "Difference in linear predictor"
    return f"{'subdistribution ' * fit.traits.is_subdistribution}{kind} ratio".capitalize()


def on_parameters(fit: FitRecord, part: Part, columns: pd.DataFrame) -> Array:
    """Place columns of the design under one part's coefficients: (rows, k)."""
    position = {name: j for j, name in enumerate(fit.sample.coefficient_names)}
    rows = np.zeros((len(columns), len(fit.params)))
    for name, values in columns.items():
        if part.prefix + name in position:
            rows[:, position[part.prefix + name]] = values
    return rows


def difference_at(
    fit: FitRecord, a: Mapping[str, Any], b: Mapping[str, Any], at: Mapping[str, Any] | None
) -> Difference:
    """Compare two settings, with the columns in ``at`` held at one value in both."""
    if not isinstance(at, Mapping | None) or any(np.ndim(v) for v in (at or {}).values()):
        raise ValueError("`at` must be a dict with one value for each column.")
    try:
        return Difference.read(fit.sample, {**(at or {}), **a}, {**(at or {}), **b})
    except InteractionError as error:
        example = ", ".join(f"{name!r}: ..." for name in [*(at or {}), *error.columns])
        error.args = (
            f"The effect of {next(iter(a))!r} depends on {listing(error.columns)}. Say where to "
            f"hold {'it' if len(error.columns) == 1 else 'them'}, as in at={{{example}}}.",
        )
        raise


@dataclass(frozen=True)
class Contrasts:
    """Log ratios, each ``factor * (rows @ params + offset)``, with their gradients."""

    fit: FitRecord
    kind: str
    index: pd.Index
    rows: Array
    offset: Array  # NaN where a setting lacks a value
    factors: Array
    gradient: Array

    @classmethod
    def of(cls, fit: FitRecord, difference: Difference, kind: str, parts: list[Part]) -> Contrasts:
        """Apply each part's coefficients to a difference of designs."""
        blocks = []
        for part in parts:
            rows, (factor, slope) = (
                on_parameters(fit, part, difference.columns),
                _factor(fit, kind, part),
            )
            linear = rows @ fit.params + np.nan_to_num(difference.offset)
            gradient = factor * rows + np.outer(linear, slope)
            blocks.append((rows, difference.offset, np.full(len(rows), factor), gradient))
        index = difference.index
        if parts[0].role is not None:
            empty = {part.label: pd.Series(0.0, index) for part in parts}
            index = pd.concat(empty, names=[parts[0].role]).index
        return cls(fit, kind, index, *map(np.concatenate, zip(*blocks, strict=True)))

    @property
    def logs(self) -> Array:
        """The estimates, on the scale where limits are symmetric."""
        return self.factors * (self.rows @ self.fit.params + self.offset)

    @property
    def variance(self) -> Array:
        """Their variances, by the delta method."""
        return combination_variances(self.gradient, self.fit.covariance.matrix)

    @np.errstate(all="ignore")
    def frame(self, alpha: float) -> pd.DataFrame:
        """Return the ratios with their limits and p-values."""
        check_alpha(alpha)
        fit, diverging = self.fit, self.fit.estimate.diverging
        table = wald_table(self.logs, np.sqrt(self.variance), fit.df_of(self.gradient), alpha)
        used = (self.rows != 0) & ~np.isnan(self.offset)[:, None]
        infinite = used[:, diverging != 0].any(axis=1)
        table[infinite] = np.nan
        # A multiple of one coefficient has the limits that `hazard_ratios` gives to that.
        alone = used & (used.sum(axis=1) == 1)[:, None]
        for j in np.flatnonzero(alone.any(axis=0) & (shown_by_profile(fit) | (diverging != 0))):
            own = alone[:, j]
            centre = diverging[j] * np.inf if diverging[j] else fit.params[j]
            ends = np.outer(self.rows[own, j], [centre, *profile_limits(fit, int(j), alpha)])
            ends = self.factors[own, None] * (ends + self.offset[own, None])
            rising = (self.factors * self.rows[:, j])[own, None] > 0
            table[own, :3] = np.where(rising, ends, ends[:, [0, 2, 1]])
        _warn_if_infinite(fit, used, "a contrast that involves it is infinite or NaN")
        return ratio_frame(table, self.kind, self.index)


def _factor(fit: FitRecord, kind: str, part: Part) -> tuple[float, Array]:
    """Return c in log ratio = c times the difference of linear predictors, and its gradient."""
    slopes = fit.slopes
    if kind == "linear":
        return 1.0, np.zeros(len(fit.params))
    if not slopes:
        raise ValueError("The model has no covariate, so there is no ratio.")
    # The gradient of c times a coefficient of one is c in its own place, and elsewhere that of c.
    params = fit.params.copy()
    params[slopes] = 1.0
    factors, gradient = fit.model._log_ratio_factors(kind, params)
    row = next((i for i, j in enumerate(slopes) if fit.names[j].startswith(part.prefix)), 0)
    return factors[row], np.where(np.arange(len(params)) == slopes[row], 0.0, gradient[row])


def combination_variances(rows: Array, matrix: Array) -> Array:
    """Return the variance of each of ``rows @ params``, or zero where it is rounding error."""
    variance = np.einsum("ij,ij->i", rows @ matrix, rows)
    # Coefficients that a constraint ties together cancel.
    size = (abs(rows) @ np.sqrt(abs(np.diag(matrix)))) ** 2
    return np.where(abs(variance) <= 1e-14 * size, 0.0, variance)


@np.errstate(all="ignore")
def wald_table(estimate: Array, se: Array, df: Array, alpha: float) -> Array:
    """Return each estimate, its two limits and its p-value: (rows, 4)."""
    margin = np.where(se == 0, 0.0, se * critical_value(alpha, df))
    pvalue = two_sided_pvalue(estimate / np.where(se == 0, np.nan, se), df)
    return np.column_stack([estimate, estimate - margin, estimate + margin, pvalue])


@np.errstate(over="ignore")
def ratio_frame(table: Array, kind: str, index: Any) -> pd.DataFrame:
    """Label such a table, and turn log ratios into ratios."""
    ends = table[:, :3] if kind == "linear" else np.exp(table[:, :3])
    return pd.DataFrame(np.column_stack([ends, table[:, 3]]), index, COLUMNS)


def _warn_if_infinite(fit: FitRecord, rows: Array, outcome: str) -> None:
    infinite = np.flatnonzero(rows.any(axis=0) & (fit.estimate.diverging != 0))
    if len(infinite):
        names = ", ".join(f"`{fit.names[j]}`" for j in infinite)
        Caveat("separation", f"There is no finite estimate of {names}, so {outcome}.").issue()


def zero_test(fit: FitRecord, rows: Array, name: str) -> HypothesisTest:
    """Test ``rows @ params = 0`` as ``wald_test`` would, but with NaN for infinite estimates."""
    test = fit.joint_test(rows, 0.0, name)
    if rows[:, fit.estimate.diverging != 0].any():
        _warn_if_infinite(fit, rows, "the Wald test has no p-value")
        return HypothesisTest(np.nan, np.nan, test.df, name, test.symbol)
    return test


class NoCurveError(ValueError):
    """The column's terms are a straight line, or cannot be one."""


def numeric_values(values: pd.Series, column: str, who: str) -> Array:
    """Read a column along which an effect is followed."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = values.infer_objects()
    if kind_of(values) not in "biuf":
        raise DataError(
            f"{who} needs a column of numbers, and {column!r} holds labels or dates. Compare its "
            "values with `contrast`."
        )
    return as_numbers(values, f"`{column}`")


def curvature(fit: FitRecord, column: str, parts: list[Part], data: Any) -> Array:
    """Return independent rows R such that the predictor is linear in a column if R params = 0."""
    design = design_of(fit.sample)
    column = covariate(design, column)
    terms = terms_using(design, [column])
    frame = fitted_columns(fit.sample, columns_of(design, terms), data, "test_linearity")
    x = numeric_values(frame[column], column, "test_linearity")
    matrix = term_matrix(design, terms, Table(frame)).to_numpy()
    complete = np.flatnonzero(~np.isnan(matrix).any(axis=1))
    if len(np.unique(x[complete])) < 3:
        raise NoCurveError(f"{column!r} has under three values, so a straight line always fits.")
    # A few rows span all the others. Each of them is moved through the values of the column.
    spanned = np.column_stack([np.ones(len(x)), x, matrix])[complete]
    spanned[:, 1:] -= spanned[:, 1:].mean(axis=0)
    spanned /= np.where(spanned.any(axis=0), abs(spanned).max(axis=0), 1.0)
    few = complete[linalg.qr(spanned.T, mode="r", pivoting=True)[1][: spanned.shape[1]]]
    places = np.linspace(0, len(complete) - 1, 25).astype(int)
    grid = np.append(few, complete[np.argsort(x[complete])[places]])
    grid = grid[np.unique(x[grid], return_index=True)[1]]
    moved = frame.take(np.repeat(few, len(grid))).reset_index(drop=True)
    moved[column] = frame[column].array.take(np.tile(grid, len(few)))
    columns = term_matrix(design, terms, Table(moved))
    line = linalg.qr(np.vander(x[grid] - x[grid].mean(), 2, increasing=True), mode="economic")[0]
    found, has_line = [], True
    for part in parts:
        curves = on_parameters(fit, part, columns).reshape(len(few), len(grid), -1)
        curves = curves[~np.isnan(curves).any(axis=(1, 2))]
        sloped, bent = (_beyond(curves, basis) for basis in (line[:, :1], line))
        found.append(bent)
        has_line &= len(sloped) > len(bent) or len(bent) == 0
    rows = np.vstack(found)
    if len(rows) == 0:
        raise NoCurveError(
            f"{column!r} already enters as a straight line. To test that, fit a curve in its "
            f"place, such as `cr({quoted(column)}, df=3, constraints='center')`."
        )
    if not has_line:
        raise NoCurveError(
            f"No straight line in {column!r} is a special case of "
            f"`{' + '.join(term.name for term in terms)}`. Add `{quoted(column)}` to the "
            "formula, and test again."
        )
    return rows


def _beyond(curves: Array, basis: Array) -> Array:
    """Span what is left of curves (settings, grid, k) after projection on an orthonormal basis."""
    left = (curves - basis @ (basis.T @ curves)).reshape(-1, curves.shape[2])
    size = np.linalg.norm(left, axis=0)
    kept = size > 1e-12 * np.linalg.norm(curves, axis=(0, 1))
    if not kept.any():
        return np.zeros((0, len(size)))
    _, values, vectors = np.linalg.svd(left[:, kept] / size[kept], full_matrices=False)
    rows = np.zeros((int((values > 1e-8 * values[0]).sum()), len(size)))
    rows[:, kept] = vectors[: len(rows)] * size[kept]
    return rows


def linearity_name(column: str, parts: Sequence[Part] = ()) -> str:
    """Name the test of ``curvature``'s rows."""
    joint = f", for all {parts[0].role}s together" if len(parts) > 1 else ""
    return f"Wald test that the effect of {column} is linear{joint}"
