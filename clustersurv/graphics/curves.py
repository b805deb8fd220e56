"""Plots of estimated curves: survival, the hazard and the log cumulative hazard."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.record import record_of
from ..core.arrays import Array
from ..drawing import canvas
from ..drawing.curves import draw_curves, draw_survival
from ..nonparametric.curve import Curve, curve_outlines, plot_curve
from ..nonparametric.mean_count import MeanCount
from ..nonparametric.turnbull import Turnbull
from .predicted import predicted_outlines


def plot_survival(
    result: Any,
    exog: Any = None,
    *,
    ax: Any = None,
    bands: bool = True,
    censored: bool = True,
    at_risk: Any = True,
    until: float | None = None,
    **options: Any,
) -> Any:
    """Draw the survival curve S(t) = P(T > t) of each group, or a model's for new rows.

    Parameters
    ----------
    result : result of ``kaplan_meier``, ``step_hazard``, ``turnbull`` or a model's ``fit``
        A Turnbull curve has no limits, ticks or numbers at risk. Its shaded boxes are the cells
        inside which it is undetermined, and it ends where a cell without an upper end begins.
        A result of ``cumulative_incidence`` gives the probability of being free of all causes.
    exog : DataFrame, dict or array_like
        For a model, the rows to predict for. An index of text names the curves; otherwise the
        columns that differ between the rows do.
    ax : matplotlib Axes, optional
        Where to draw. A figure made with ``layout="constrained"`` leaves room for the numbers.
    bands : bool
        Whether to shade the pointwise limits of a Kaplan-Meier curve, or a model's 95% limits.
    censored : bool
        Whether to mark the censoring times with ticks. A model's curves have none.
    at_risk : bool or array_like
        Whether to write the numbers at risk under the axis, or the times at which to do so. A
        model's curves have none.
    until : float, optional
        Where the curves end; by default, with the follow-up. A Cox curve never goes
        beyond its stratum's follow-up.
    **options
        For a model: ``conditional``, ``offset``, ``strata``, ``groups``, ``member`` and
        ``transform``, as in ``predict``. For a curve: ``which``, ``test`` and ``labels``, as in
        its ``plot``.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> km = cs.kaplan_meier("time + status ~ treat", leukemia)
    >>> figure = cs.graphics.plot_survival(km, at_risk=[0, 10, 20, 30])
    >>> res = cs.CoxPH.from_formula("time + status ~ treat", leukemia).fit()
    >>> figure = cs.graphics.plot_survival(res, {"treat": [0, 1]})
    >>> import matplotlib.pyplot as plt
    >>> plt.close("all")
    """
    has_times = not isinstance(at_risk, bool | np.bool_ | None)
    if isinstance(result, Curve):
        unused = [name for name in options if name not in ("which", "test", "labels")]
        for name in ["exog"] * (exog is not None) + unused:
            raise TypeError(
                f"`{name}` has no use with a curve. It takes bands, censored, at_risk, until, "
                "which, test and labels."
            )
        options |= {} if until is None else {"until": until}
        if not isinstance(result, Turnbull):
            return plot_curve(result, ax, bands, censored, at_risk, **options)
        if has_times:
            raise TypeError("Intervals hide the numbers at risk. Leave out `at_risk`.")
        return result.plot(ax, **options)
    try:
        fit = record_of(result)
    except TypeError:
        raise TypeError(
            "plot_survival takes the result of kaplan_meier, step_hazard or turnbull, or a fitted "
            f"model, not {type(result).__name__}."
        ) from None
    if has_times:
        raise TypeError("Predicted curves have no numbers at risk. Leave out `at_risk`.")
    outlines, labels = predicted_outlines(result, exog, until, options)
    xlabel, ylabel = canvas.time_label(fit.sample), "Predicted survival probability"
    cells = [outline["cells"] for outline in outlines if "cells" in outline]
    return draw_survival(ax, outlines, labels, xlabel, ylabel, bands=bands, cells=cells)


def _baseline_outlines(result: Any) -> tuple[list[dict[str, Array]], pd.Index | None]:
    if not callable(getattr(result, "baseline", None)):
        raise TypeError(
            "plot_log_cumhaz takes the result of kaplan_meier or step_hazard, or a fitted model "
            f"with a `baseline()`, not {type(result).__name__}."
        )
    frame = result.baseline()
    if "mean" in frame:
        raise TypeError("This model has a baseline mean, and no hazard. Plot `baseline()` itself.")
    codes, labels = np.zeros(len(frame), dtype=np.intp), None
    if "cause" in frame:
        keys = frame.filter(["cause", "stratum"])
        codes, labels = pd.MultiIndex.from_frame(keys).factorize()
        labels = labels.set_names(keys.columns)
    elif "stratum" in frame:
        codes, labels = pd.factorize(frame["stratum"])
        labels = labels.rename("stratum")
    parts = [frame[codes == number] for number in range(codes.max() + 1)]
    return [{name: part[name].to_numpy() for name in ("time", "cumhaz")} for part in parts], labels


def plot_log_cumhaz(result: Any, *, ax: Any = None, log_time: bool = True) -> Any:
    """Draw the log cumulative hazard of each group or stratum, to check a model's form.

    Proportional hazards make the curves a constant distance apart. A Weibull hazard makes a
    straight line against log time: ``log H(t) = constant + shape * log t`` (Kay, 1976).

    Parameters
    ----------
    result : result of ``kaplan_meier``, ``step_hazard``, ``turnbull`` or a model's ``fit``
        A Kaplan-Meier result gives its Nelson-Aalen estimate, and a Turnbull result -log S, joined
        by lines across its cells. A model gives its ``baseline()``, joined by lines between the
        event times: for ``CauseSpecificCox``, that of each cause. A result of
        ``cumulative_incidence`` gives the hazard of any cause. One of ``mean_count`` is refused.
    ax : matplotlib Axes, optional
    log_time : bool
        Whether the horizontal axis is log time, or time.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
    >>> figure = cs.graphics.plot_log_cumhaz(km)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    if isinstance(result, MeanCount):
        raise TypeError(
            "The result of mean_count is a mean number of events, and no hazard. Use its `plot()`, "
            "or `plot(which='cumhaz')` for the cumulative hazard of the terminal event."
        )
    if isinstance(result, Curve):
        sample, outlines = curve_outlines(result)
        labels, xlabel = sample.labels, canvas.time_label(sample, log_time)
        ylabel = "Log cumulative hazard" + " of any cause" * (sample.rows.cause is not None)
    else:
        outlines, labels = _baseline_outlines(result)
        xlabel, ylabel = "Log time" if log_time else "Time", "Log baseline cumulative hazard"
    logs = []
    for outline in outlines:
        shown = (outline["cumhaz"] > 0) & ((outline["time"] > 0) | (not log_time))
        times = outline["time"][shown]
        logs.append(
            {"time": np.log(times) if log_time else times, "log": np.log(outline["cumhaz"][shown])}
        )
    figure, ax = canvas.axes(ax)
    draw_curves(ax, logs, "log", labels, bands=False, corner="lower right")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return figure
