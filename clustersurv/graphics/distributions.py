"""Plots of a survival curve on scales that make one family of distributions straight."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..base.requirements import check_choice
from ..core.arrays import Array
from ..drawing import canvas
from ..drawing.curves import Outline
from ..exceptions import BiasWarning, DataError, warn
from ..nonparametric.curve import curve_outlines
from ..nonparametric.kaplan_meier import KaplanMeier
from ..nonparametric.turnbull import Turnbull

_Scale = tuple[Callable[[Array], Array], str]

_TIME: _Scale = np.asarray, ""
_LOG_TIME: _Scale = np.log, "Log "
_ROOT_TIME: _Scale = np.sqrt, "Square root of "
_LOG: _Scale = np.log, r"$\log\,S$"
_LOG_LOG: _Scale = (lambda s: np.log(-np.log(s))), r"$\log(-\log\,S)$"
_PROBIT: _Scale = (lambda s: -special.ndtri(s)), r"$\Phi^{-1}(1 - S)$"
_LOGIT: _Scale = (lambda s: -special.logit(s)), r"$\log((1 - S)\,/\,S)$"

_SCALES = {
    "exponential": ("Exponential", _TIME, _LOG),
    "pareto": ("Pareto", _LOG_TIME, _LOG),
    "weibull": ("Weibull", _LOG_TIME, _LOG_LOG),
    "gumbel": ("Gumbel", _TIME, _LOG_LOG),
    "lognormal": ("Log-normal", _LOG_TIME, _PROBIT),
    "normal": ("Normal", _TIME, _PROBIT),
    "gamma": ("Gamma", _ROOT_TIME, _PROBIT),
    "loglogistic": ("Log-logistic", _LOG_TIME, _LOGIT),
    "logistic": ("Logistic", _TIME, _LOGIT),
}
_MARKERS = "os^Dv"


def _midpoints(outline: Outline) -> tuple[Array, Array]:
    """Return the midpoint and value of each interval on which S is constant and in (0, 1)."""
    time, survival = outline["time"], outline["survival"]
    # Each interval runs from the first point with a new value to the next point.
    first = np.flatnonzero(np.diff(survival[:-1], prepend=np.nan) != 0)
    times, levels = (time[first] + time[first + 1]) / 2, survival[first]
    shown = (levels > 0) & (levels < 1) & (times > 0)
    return times[shown], levels[shown]


def _least_squares_line(x: Array, y: Array, origin: float | None) -> tuple[Array, Array]:
    """Return the ends of the least-squares line, which passes through (origin, 0) if given."""
    x0, y0 = (x.mean(), y.mean()) if origin is None else (origin, 0.0)
    ends = np.array([x[0] if origin is None else origin, x[-1]])
    return ends, y0 + (ends - x0) * ((x - x0) @ (y - y0)) / ((x - x0) @ (x - x0))


def plot_distribution(
    curve: KaplanMeier | Turnbull, dist: str = "weibull", *, ax: Any = None
) -> Any:
    """Draw each group's curve on scales that make it straight if its times follow ``dist``.

    The scales are those of Peng (2009, Table 6.2), with Q the standard normal quantile::

        vertical            against t       against log t    against sqrt t
        log S               "exponential"   "pareto"
        log(-log S)         "gumbel"        "weibull"
        Q(1 - S)            "normal"        "lognormal"      "gamma" (roughly)
        log((1 - S) / S)    "logistic"      "loglogistic"

    A point marks the middle of each interval on which the curve is known and constant. The
    least-squares lines are not estimates; the exponential's starts where the curve does.

    Parameters
    ----------
    curve : result of ``turnbull`` or ``kaplan_meier``
        Delayed entry bends the plots other than those of log S, and gives a ``BiasWarning``.
    dist : str
        One of the names above.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    References
    ----------
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> curve = cs.turnbull("Interval(lower, upper) ~ chemo", cs.datasets.load("breast_cosmesis"))
    >>> figure = cs.graphics.plot_distribution(curve, dist="weibull")
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    if not isinstance(curve, KaplanMeier | Turnbull):
        raise TypeError(
            "plot_distribution takes the result of turnbull or kaplan_meier, not "
            f"{type(curve).__name__}. To check a fitted model, use plot_cox_snell."
        )
    check_choice("dist", dist, _SCALES)
    title, (x_scale, prefix), vertical = _SCALES[dist]
    (sample, outlines), (y_scale, ylabel) = curve_outlines(curve), vertical
    points = [_midpoints(outline) for outline in outlines]
    if not any(len(times) for times, _ in points):
        raise DataError(
            "There is nothing to plot: no curve has a known value strictly between 0 and 1. "
            "Merge groups, or compare fitted models."
        )
    if sample.origins.any() and vertical is not _LOG:
        warn(
            f"The curves are conditional on survival to the first entry ({sample.origins.max():g} "
            f"at the latest), which bends a {title} plot unless few would have failed by then. "
            "Fit the model with its entry times, and use plot_cox_snell.",
            BiasWarning,
        )
    figure, ax = canvas.axes(ax)
    drawn = len(canvas.curves_on(ax))
    marks = []
    for number, (times, levels) in enumerate(points):
        x, y, style = x_scale(times), y_scale(levels), canvas.style(drawn + number)
        marker, size = _MARKERS[(drawn + number) % len(_MARKERS)], 4.5 if len(x) < 100 else 2.0
        marks += ax.plot(x, y, marker, color=style["color"], markersize=size, gid="curve")
        if len(x) > 1:
            origin = sample.origins[number] if dist == "exponential" else None
            ax.plot(*_least_squares_line(x, y, origin), linewidth=1.0, **style)
    if sample.labels is not None:
        canvas.legend(ax, marks, list(sample.labels), tuple(sample.labels.names), loc="best")
    xlabel = canvas.time_label(sample, log=bool(prefix)).replace("Log ", prefix, bool(prefix))
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return figure
