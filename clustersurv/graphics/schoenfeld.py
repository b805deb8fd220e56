"""The plot of scaled Schoenfeld residuals, which estimate a coefficient as a function of time."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..base.hypothesis_test import critical_value, format_pvalue
from ..base.postestimation.partial_likelihood import partial_likelihood_of, time_transform
from ..base.postestimation.term_names import shown_names
from ..base.record import FitRecord, record_of
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array, inverse
from ..core.cox.partial import PartialLikelihood, PartialTerms
from ..core.segments import sum_by
from ..drawing import canvas
from ..formula.columns.table import listing

_SCALES = {"km": "Kaplan-Meier", "rank": "rank", "log": "log"}


def _find_coefficient(fit: FitRecord, name: str | None) -> tuple[int, str]:
    """Return the position of a coefficient among the slopes, and the term that it belongs to."""
    slopes = [fit.names[j] for j in fit.slopes]
    terms = {
        term: [fit.names[j] for j in columns] for term, columns in fit.sample.term_columns().items()
    }
    matches = slopes if name is None else terms.get(name, [name])
    if len(matches) > 1:
        whose = "The model" if name is None else f"`{name}`"
        raise ValueError(f"{whose} has several coefficients. Name one of {listing(matches, 12)}.")
    check_choice("term", matches[0], slopes)
    return slopes.index(matches[0]), next(term for term in terms if matches[0] in terms[term])


def _sandwich(
    fit: FitRecord,
    likelihood: PartialLikelihood,
    terms: PartialTerms,
    direction: Array,
    basis: Array,
) -> Array:
    """Return the robust covariance of the residuals' sums against each column of a basis."""
    units = fit.covariance.units_of(likelihood.rows.clusters[likelihood.sets.order])
    influence = sum_by(units, np.array([direction @ terms.score_residuals(b) for b in basis.T]))
    return (influence * fit.inflation() ** 2) @ influence.T


def _mark_times(ax: Any, times: Array, g: Callable[[Array], Array]) -> None:
    """Label a transformed axis with round times that are about evenly spread along it."""
    times = np.unique(times)
    x = g(times)
    wanted = np.interp(np.linspace(x[0], x[-1], 13)[1::2], x, times)
    width = x[-1] - x[0]

    def rounded(time: float) -> float:
        options = np.array([float(f"{time:.{digits}g}") for digits in range(1, 7)] + [time])
        near = np.abs(g(options) - g(options[-1:])) <= 0.04 * width
        return options[near.argmax()]

    marks = times if len(times) <= len(wanted) else np.unique([rounded(time) for time in wanted])
    places = g(marks)
    apart = np.diff(places, prepend=-np.inf) > 0.07 * width
    ax.set_xticks(places[apart], [f"{mark:g}" for mark in marks[apart]])


def plot_schoenfeld(
    result: Any,
    term: str | None = None,
    *,
    cause: Any = None,
    ax: Any = None,
    transform: str | Callable[[Any], Any] = "km",
    df: int = 4,
    alpha: float = 0.05,
) -> Any:
    """Draw the scaled Schoenfeld residuals of a coefficient against time, with a smooth.

    The smooth estimates the log hazard ratio at each time. Under proportional hazards it is
    constant, near the dashed line of the model's estimate. The p-value is that of ``test_ph``.

    Parameters
    ----------
    result : result of a model's ``fit``
        Any for which ``test_ph`` works.
    term : str, optional
        A coefficient, or a term that has only one. A model with one covariate needs none. The
        p-value is for the whole term.
    cause : label, optional
        For ``CauseSpecificCox``, the cause whose hazard is checked. ``term`` then has no prefix.
    ax : matplotlib Axes, optional
    transform : {"km", "rank", "identity", "log"} or callable
        The spacing of the times, as in ``test_ph``.
    df : int
        The smooth is a natural cubic spline with this many coefficients; 2 gives a line.
    alpha : float
        One minus the coverage of the band, which is pointwise.

    Returns
    -------
    matplotlib Figure

    Notes
    -----
    The smooth and its band take each event to be equally informative, as in Grambsch and
    Therneau's approximation. The band is a sandwich if the fit's errors are robust. It takes a
    frailty model's cluster effects as known. With case weights the residuals are scaled by the
    weighted number of events, so that whole weights act as repeated rows.

    References
    ----------
    - Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
      on weighted residuals. Biometrika, 81, 515-526.

    Examples
    --------
    >>> import clustersurv as cs
    >>> veteran = cs.datasets.load("veteran")
    >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
    >>> figure = cs.graphics.plot_schoenfeld(res, "karno")
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    check_alpha(alpha)
    if not isinstance(df, Integral) or df < 2:
        raise ValueError(f"df must be a whole number from 2, not {df!r}.")
    record_of(result)  # refuses what is no fit
    result = result._of_cause(cause)
    fit = record_of(result)
    (likelihood, params), columns = partial_likelihood_of(fit, "plot_schoenfeld"), fit.slopes
    position, whole_term = _find_coefficient(fit, term)
    test = result.test_ph(transform).loc[whole_term]
    sets, terms, to_reported = (
        likelihood.sets,
        likelihood.at(params),
        likelihood.space.matrix[position],
    )
    weights = likelihood.rows.case_weights[sets.order[: sets.n_events]]
    direction = weights.sum() * to_reported @ inverse(terms.information())
    estimate = to_reported @ params
    residuals = estimate + direction @ terms.schoenfeld()

    g = time_transform(fit, transform)
    places = np.asarray(g(sets.times), dtype=float)
    distinct = np.unique(places)
    knots = np.quantile(distinct, np.linspace(0, 1, min(df, len(distinct))))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    x, grid = sets.ties.repeat(places), np.linspace(knots[0], knots[-1], 101)
    basis = spline(x)
    gram = (basis.T * weights) @ basis
    smoother = spline(grid) @ inverse(gram)
    smooth = smoother @ (basis.T @ (weights * residuals))
    if fit.is_model_based:
        covariance = (direction @ to_reported) * gram
    else:
        covariance = _sandwich(fit, likelihood, terms, direction, spline(places))
    critical = critical_value(alpha, fit.df_of(np.eye(len(fit.params))[[columns[position]]]))
    margin = critical * np.sqrt(np.sum(smoother @ covariance * smoother, axis=1))

    figure, ax = canvas.axes(ax)
    color, many = canvas.COLORS[0], len(x) > 2000
    dots = {"markersize": 1.5 if many else 3.5, "markeredgewidth": 0, "rasterized": many}
    ax.plot(x, residuals, "o", color=canvas.GREY, alpha=0.6, zorder=1, **dots)
    (curve,) = ax.plot(grid, smooth, color=color, linewidth=1.8)
    band = ax.fill_between(grid, smooth - margin, smooth + margin, color=color, alpha=0.2, lw=0)
    level = ax.axhline(estimate, color=canvas.COLORS[1], linestyle="--", linewidth=1.2)
    xlabel = canvas.time_label(fit.sample)
    if callable(transform):
        xlabel = f"{xlabel}, transformed"
    elif transform in _SCALES:
        xlabel = f"{xlabel}, on the {_SCALES[transform]} scale"
        _mark_times(ax, sets.times, g)
    name = canvas.plain(shown_names(fit.sample, fit.names)[columns[position]])
    kind = "mean" if record_of(result).traits.has_mean_count else "hazard"
    ax.set(xlabel=xlabel, ylabel=f"Log {kind} ratio of {name}")
    pvalue = format_pvalue(test["pvalue"]) or "?"
    relation = f"$<$ {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
    scope = f" for {canvas.plain(whole_term)} ({test['df']:.0f} df)" if test["df"] > 1 else ""
    ax.legend(
        [(band, curve), level],
        [
            canvas.plain(f"Smooth, {100 * (1 - alpha):g}% band"),
            f"Estimate {canvas.figures(estimate)}",
        ],
        title=f"Proportional hazards{scope}: p {relation}",
        ncol=2,
        frameon=False,
        **canvas.ABOVE,
    )
    return figure
