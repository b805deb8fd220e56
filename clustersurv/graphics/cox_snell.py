"""The plot of Cox-Snell residuals against the unit exponential."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.postestimation.row_hazards import marginal_cumhaz, row_hazards
from ..base.record import FitRecord, record_of
from ..base.results.results import SurvivalResults
from ..core.arrays import Array
from ..core.nonparametric.product_limit import ProductLimit
from ..core.nonparametric.turnbull import maximise_masses
from ..core.risk_sets import tie_upper_limit
from ..core.rows import Rows
from ..drawing import canvas
from ..drawing.curves import shade_cells
from ..exceptions import DataError, warn
from ..formula.columns.table import Table
from ..formula.columns.values import as_codes
from ..formula.sample import Sample


def _residual_intervals(fit: FitRecord, rows: Rows) -> Rows:
    # The exponential is memoryless, so H since entry is unit exponential and not truncated.
    lower, width = row_hazards(fit, rows)
    lower = np.maximum(lower, 0.0)
    upper = np.where(rows.status, lower + width, np.inf)
    return Rows(lower, rows.status, rows.exog[:0], upper=upper, weights=rows.weights)


def _residual_rows(result: SurvivalResults) -> Rows:
    """Return the fitted rows, with each one's fitted cumulative hazard in place of time."""
    fit = record_of(result)
    rows = fit.require_data().rows
    if fit.cluster_role == "matched" or fit.traits.likelihood_kind == "marginal likelihood":
        raise ValueError(
            "This likelihood has no baseline, so its residuals only share out the events of each "
            "set and are not exponential. Plot a frailty model, CoxPH or a full likelihood."
        )
    if fit.traits.is_subdistribution:
        raise ValueError(
            "Rows stay at risk after a competing event in this model, so its residuals are not "
            "exponential. Check it with test_ph and plot_schoenfeld."
        )
    for intervals in (fit.modelled_rows, rows):
        if intervals.bounded.any():
            return _residual_intervals(fit, intervals)
    residuals, entry = np.asarray(result.residuals("cox_snell")), None
    if rows.entry is not None:
        # Any origin that is known at entry keeps the hazard at one. This one rejoins split rows.
        entry = marginal_cumhaz(fit, rows.entry)
        residuals = entry + residuals
    return Rows(residuals, rows.status, rows.exog[:0], entry=entry, weights=rows.weights)


def _groups(by: Any, sample: Sample) -> tuple[Array, pd.Index]:
    source = sample.source
    if source is not None and (isinstance(by, str) or len(by) != len(sample)):
        values = source.per_row(by, "`by`").take(sample.positions)
    else:
        used = Table(pd.DataFrame(index=sample.index), (source or sample).labelled)
        values = used.per_row(by, "`by`")
    codes, labels = as_codes(values)
    if (codes < 0).any():
        raise DataError(f"`by` is missing in {sample.some_rows(codes < 0)}, which the fit uses.")
    if len(labels) > canvas.MOST_CURVES:
        raise DataError(
            f"`by` makes {len(labels)} groups, and the most is {canvas.MOST_CURVES}. Merge them, "
            "as with `pandas.qcut`."
        )
    return codes, labels.rename(by if isinstance(by, str) else values.name)


def _outline(rows: Rows) -> Array:
    """Return the Nelson-Aalen steps, with a break wherever no row is at risk."""
    entries = np.zeros(len(rows)) if rows.entry is None else np.sort(rows.entry)
    exits = np.sort(rows.time)
    gaps = np.flatnonzero(entries[1:] > tie_upper_limit(exits[:-1]))
    starts, stops = entries[np.append(0, gaps + 1)], exits[np.append(gaps, -1)]
    times, cumhaz = np.zeros(0), np.zeros(1)
    if rows.status.any():
        estimate = ProductLimit(rows, None)
        times, cumhaz = estimate.sets.times, np.append(0, estimate.cumhaz)
    # Where no row is at risk there is no estimate, so the model's hazard of one is added.
    gap_hazard = np.cumsum(starts - np.append(0, stops[:-1]))
    ends = np.searchsorted(times, tie_upper_limit(stops), side="right")
    pieces = []
    for k, (first, last) in enumerate(zip(np.append(0, ends[:-1]), ends, strict=True)):
        knots = np.concatenate([[starts[k]], times[first:last], [stops[k]]]).repeat(2)[1:-1]
        levels = gap_hazard[k] + cumhaz[first : last + 1].repeat(2)
        pieces += [np.array([knots, levels]), np.full((2, 1), np.nan)]
    return np.hstack(pieces[:-1])


def _draw_turnbull(ax: Any, rows: Rows, style: dict[str, Any]) -> Any:
    """Draw -log S of the residuals' Turnbull curve, as far as it is finite."""
    assert rows.upper is not None
    cells = maximise_masses(rows.time, rows.upper, rows.case_weights)
    if not cells.converged:
        warn(
            "The Turnbull curve of the residuals did not reach its maximum, so the plot is only "
            "approximate. Check for weights of very different sizes.",
            ConvergenceWarning,
        )
    time, survival = cells.outline()
    with np.errstate(divide="ignore"):
        shade_cells(ax, cells, -np.log(cells.levels), style["color"])
        return ax.plot(time, -np.log(survival), linewidth=1.6, **style)


def plot_cox_snell(result: Any, by: Any = None, *, cause: Any = None, ax: Any = None) -> Any:
    """Draw the Nelson-Aalen estimate of the Cox-Snell residuals against the identity line.

    If the model is right, each row's fitted cumulative hazard is a censored unit exponential, so
    the steps follow the line (Kay, 1976). The right-hand end has few rows at risk, and is noisy.

    Parameters
    ----------
    result : result of a model's ``fit``
        A frailty model gives its population-averaged residuals. Matched models have no
        exponential residuals, and are refused.
    by : str, Series or array_like, optional
        A column of the data, or a label per row, for a curve per group. Groups show misfit that
        the pooled curve hides.
    cause : label, optional
        For ``CauseSpecificCox``, the cause whose hazard is checked.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Notes
    -----
    A row that enters late is at risk from its fitted cumulative hazard at entry, for the length
    of its residual. Under a frailty, the residual allows for what was then known of the cluster.
    Where no row is at risk the curve breaks off, and resumes as far from the line as it was.

    An event known only to lie in an interval or period (L, R] has its residual in (H(L), H(R)].
    With any such row the plot is -log S of the Turnbull curve of those intervals, shaded where it
    is undetermined, and H counts from each row's entry. A fit with ``point=`` is judged by the
    intervals too.

    References
    ----------
    - Cox, D. R. and Snell, E. J. (1968). A general definition of residuals. Journal of the Royal
      Statistical Society B, 30, 248-275.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> veteran = cs.datasets.load("veteran")
    >>> res = cs.ParametricPH.from_formula("time + status ~ karno", veteran).fit()
    >>> figure = cs.graphics.plot_cox_snell(res, by="celltype")
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    fit = record_of(result)
    result = result._of_cause(cause)
    rows = _residual_rows(result)
    codes, labels = np.zeros(len(rows), np.intp), None
    if by is not None:
        codes, labels = _groups(by, fit.sample)
    figure, ax = canvas.axes(ax, (4.5, 4.3))
    lines = []
    for number in range(codes.max() + 1):
        own, style = rows.take(np.flatnonzero(codes == number)), canvas.style(number)
        if own.upper is None:
            lines += ax.plot(*_outline(own), linewidth=1.6, **style)
        else:
            lines += _draw_turnbull(ax, own, style)
    top = 1.03 * max(ax.dataLim.x1, ax.dataLim.y1)
    ax.plot([0, top], [0, top], **canvas.REFERENCE)
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    if labels is not None:
        canvas.legend(ax, lines, list(labels), labels.name, loc="best")
    return figure
