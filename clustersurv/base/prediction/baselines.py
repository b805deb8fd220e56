"""Tables of the cumulative hazard at x = 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.memory import check_grid
from ...core.parametric.curves import Curves
from ...core.rows import Rows
from ...exceptions import DataWarning, warn
from ...formula.new_data import NewData
from ..record import FitRecord
from ..traits import SurvivalCurves
from .request import read_times


def warn_of_origin() -> None:
    """Say that a baseline cannot be held in floating point."""
    warn(
        "x = 0 is out of range: it is so far from the fitted covariates that the baseline there "
        "overflows or underflows, or is undefined. Centre the covariates, as in `center(x)`, or "
        "call `predict` with which='cumhaz' at values that occur.",
        DataWarning,
    )


@np.errstate(all="ignore")
def cumhaz_at_origin(curves: SurvivalCurves, rows: Array, times: Array) -> Array:
    """Evaluate curves at x = 0, with a warning if that is out of range."""
    cumhaz, later = curves.cumhaz(rows, times), times > 0
    out_of_range = curves.far_rows[rows].any()
    if isinstance(curves, Curves) and later.any():
        out_of_range |= not np.isfinite(cumhaz[later]).all() or not cumhaz[later].any()
    # The cumulative hazard at time zero is right in any case.
    if out_of_range and later.any():
        warn_of_origin()
    return cumhaz


def baseline_cells(fit: FitRecord, times: Any, rows: Rows | None = None) -> tuple[Array, Array]:
    """Return the table's strata and times: by default, those of the events in ``rows``."""
    if times is None:
        rows = rows or fit.require_data().rows
        own = np.zeros(len(rows)) if rows.strata is None else rows.strata
        cells = np.unique(np.column_stack([own, rows.point_times(1.0)])[rows.status], axis=0)
        return cells[:, 0].astype(np.intp), cells[:, 1]
    grid, count = read_times(times, fit.sample), fit.sample.n_strata
    check_grid(count, "strata", len(grid), 8)
    return np.repeat(np.arange(count), len(grid)), np.tile(grid, count)


def baseline_frame(
    fit: FitRecord, strata: Array, points: Array, curves: Callable[[NewData], SurvivalCurves]
) -> pd.DataFrame:
    """Tabulate, at these strata and times, the curves of a row with x = 0 in each stratum."""
    sample = fit.sample
    labels, count = sample.labels.get("strata"), sample.n_strata
    exog = np.zeros((fit.n_coefficients, count))
    intercepts = fit.model._intercepts
    if sample.has_stratum_intercepts:
        exog[intercepts] = np.eye(count)
    elif intercepts and sample.rows.constant is not None:
        exog[intercepts] = 1 / sample.rows.constant[intercepts]
    codes = None if labels is None else np.arange(count)
    new = NewData(pd.RangeIndex(count), np.ones(count, dtype=bool), exog, strata=codes)
    with np.errstate(all="ignore"):
        cumhaz = cumhaz_at_origin(curves(new), strata, points)
    return with_stratum(
        fit, strata, {"time": points, "cumhaz": cumhaz, "survival": np.exp(-cumhaz)}
    )


def with_stratum(fit: FitRecord, strata: Array, columns: dict[str, Array]) -> pd.DataFrame:
    """Make a table whose first column is the stratum, if there are strata."""
    labels = fit.sample.labels.get("strata")
    first = {} if labels is None else {"stratum": labels.to_flat_index()[strata]}
    return pd.DataFrame(first | columns)
