"""Plots of estimated curves: survival, the hazard and the log cumulative hazard."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.results.fitted import Fitted
from ..base.results.predictions import read_times
from ..core.arrays import Array
from ..nonparametric.curve import Curve
from ..nonparametric.curve_sample import CurveSample
from ..nonparametric.step_hazard import StepHazard
from ..nonparametric.turnbull import Turnbull
from . import canvas
from .cells import shade_cells
from .predicted import predicted_outlines

# Distances in the table of numbers at risk, in units of the font size.
_TABLE_TOP, _TABLE_LINE = 4.4, 1.35


def _draw(
    ax: Any,
    outlines: Sequence[Mapping[str, Array]],
    name: str,
    labels: pd.Index | None,
    bands: bool,
    corner: str,
) -> list[Any]:
    """Draw the part ``name`` of each outline against time, and return the lines."""
    # Curves added to axes that have some already go on to new colours.
    drawn = [line for line in ax.lines if line.get_gid() == "curve"]
    earlier = [line for line in drawn if not line.get_label().startswith("_child")]
    lines = []
    for number, outline in enumerate(outlines, start=len(drawn)):
        look = canvas.style(number)
        lines += ax.plot(outline["time"], outline[name], linewidth=1.6, gid="curve", **look)
        if bands and "lower" in outline:
            limits = outline["lower"], outline["upper"]
            ax.fill_between(outline["time"], *limits, color=look["color"], alpha=0.15, linewidth=0)
    if labels is not None:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(canvas.plain(label))
        title = tuple(labels.names) if all(labels.names) else None
        box = canvas.legend(
            ax, earlier + lines, [""] * len(earlier) + list(labels), title, loc=corner
        )
        for text, line in zip(box.get_texts(), earlier, strict=False):
            text.set_text(line.get_label())  # escaped already
    return lines


def _fit_time_axis(ax: Any, start: float) -> None:
    """Start at the curves' origin, and keep in view whatever else the axes hold."""
    left, right = min(start, ax.dataLim.x0), ax.dataLim.x1
    if right > left:
        ax.set_xlim(left, right + 0.02 * (right - left))


def _row_label(labels: pd.Index | None, curve: int) -> str:
    if labels is None:
        return ""
    # A bare number would be read as one of the counts.
    is_number = labels.nlevels == 1 and not isinstance(labels[curve], str)
    return canvas.plain(f"{labels.name} = {labels[curve]}" if is_number else labels[curve])


def _write_at_risk(ax: Any, sample: CurveSample, times: Array, colors: Sequence[str]) -> None:
    size = ax.xaxis.label.get_size()
    earlier = sum(text.get_gid() == "at risk" for text in ax.texts)

    def write(text: str, x: float, line: int, shift: float = 0.0, **options: Any) -> None:
        offset = shift * size, -size * (_TABLE_TOP + _TABLE_LINE * line)
        place = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(text, (x, 0), offset, size=0.9 * size, annotation_clip=False, **place | options)

    counts = np.reshape([sample.at_risk(time) for time in times], (len(times), sample.count)).T
    margin = 1.0 + 0.3 * len(f"{counts.max(initial=0):.0f}")
    if not earlier:
        write("Number at risk", 0, 0, ha="left", weight="bold")
    for curve, color in enumerate(colors):
        line = earlier + curve + 1
        label = _row_label(sample.labels, curve)
        write(label, 0, line, -margin, ha="right", color=color, weight="bold", gid="at risk")
        for time, count in zip(times, counts[curve], strict=True):
            text = f"{count:.2g}" if count < 10 else f"{count:.0f}"
            write(text, time, line, ha="center", color=color, xycoords=ax.get_xaxis_transform())


def _free_corner(outlines: Sequence[Mapping[str, Array]]) -> str:
    # Curves that stay high leave the lower left free, and those that fall the upper right.
    stay_high = max(outline["survival"][-1] for outline in outlines) > 0.5
    return "lower left" if stay_high else "upper right"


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
        Where a model's curves end; by default, with the follow-up. A Cox curve never goes
        beyond its stratum's follow-up.
    **options
        For a model: ``conditional``, ``offset``, ``strata``, ``groups``, ``member`` and
        ``transform``, as in ``predict``.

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
    if isinstance(result, Curve):
        given = [name for name, value in (("exog", exog), ("until", until)) if value is not None]
        for name in (*given, *options):
            raise TypeError(
                f"`{name}` has no use with a curve. It takes bands, censored and at_risk."
            )
        if isinstance(result, Turnbull):
            return _plot_turnbull(result, ax, at_risk)
        return _plot_estimated(result, ax, bands, censored, at_risk)
    fit = getattr(result, "_results", result)
    if not isinstance(fit, Fitted):
        raise TypeError(
            "plot_survival takes the result of kaplan_meier, step_hazard or turnbull, or a fitted "
            f"model, not {type(result).__name__}."
        )
    if not isinstance(at_risk, bool | np.bool_ | None):
        raise TypeError("Predicted curves have no numbers at risk. Leave out `at_risk`.")
    outlines, labels = predicted_outlines(fit, exog, until, options)
    figure, ax = canvas.axes(ax)
    _draw(ax, outlines, "survival", labels, bands, _free_corner(outlines))
    xlabel = canvas.time_label(fit.model._sample)
    ax.set(xlabel=xlabel, ylabel="Predicted survival probability", ylim=(0, 1.02))
    _fit_time_axis(ax, 0.0)
    return figure


def _plot_turnbull(curve: Turnbull, ax: Any, at_risk: Any) -> Any:
    if not isinstance(at_risk, bool | np.bool_ | None):
        raise TypeError("Intervals hide the numbers at risk. Leave out `at_risk`.")
    sample = curve._sample
    figure, ax = canvas.axes(ax)
    outlines = [curve._outline(number) for number in range(sample.count)]
    lines = _draw(ax, outlines, "survival", sample.labels, False, _free_corner(outlines))
    for cells, line in zip(curve._fits, lines, strict=True):
        shade_cells(ax, cells, cells.levels, line.get_color())
    ax.set(xlabel=canvas.time_label(sample), ylabel="Survival probability", ylim=(0, 1.02))
    _fit_time_axis(ax, 0.0)
    return figure


def _plot_estimated(curve: Curve, ax: Any, bands: bool, censored: bool, at_risk: Any) -> Any:
    sample = curve._sample
    times = None if isinstance(at_risk, bool | np.bool_ | None) else read_times(at_risk)
    has_table = times is not None or bool(at_risk)
    figure, ax = canvas.axes(ax, (6.0, 4.0 + has_table * 0.19 * (sample.count + 1)))
    outlines = [curve._outline(number) for number in range(sample.count)]
    lines = _draw(ax, outlines, "survival", sample.labels, bands, _free_corner(outlines))
    colors = [line.get_color() for line in lines]
    for number, color in enumerate(colors if censored else []):
        ticks = sample.censoring_times(number)
        ticks = ticks[ticks <= curve._known_until[number]]
        heights = curve._survival(ticks, np.full(len(ticks), number))
        ax.plot(ticks, heights, "|", color=color, markersize=6, markeredgewidth=0.8)
    recurrent = sample.follow_up.is_recurrent
    ylabel = "Survival, counting every event" if recurrent else "Survival probability"
    ax.set(xlabel=canvas.time_label(sample), ylabel=ylabel, ylim=(0, 1.02))
    _fit_time_axis(ax, sample.origins.min())
    if has_table:
        if times is None:
            ticks, (left, right) = ax.get_xticks(), ax.get_xlim()
            times = ticks[(ticks >= left) & (ticks <= right)]
        ax.set_xticks(times)
        _write_at_risk(ax, sample, times, colors)
    return figure


def draw_hazard(steps: StepHazard, ax: Any, bands: bool) -> Any:
    """Draw the steps of a hazard, for ``StepHazard.plot``."""
    sample = steps._sample
    figure, ax = canvas.axes(ax)
    outlines = [steps._hazard_outline(number) for number in range(sample.count)]
    _draw(ax, outlines, "hazard", sample.labels, bands, "upper right")
    ax.set(xlabel=canvas.time_label(sample), ylabel="Hazard")
    _fit_time_axis(ax, sample.origins.min())
    # Leave room above for the legend, and below for steps at zero, which the axis would hide.
    top = ax.dataLim.y1 * (1.04 if sample.labels is None else min(1.12 + 0.09 * sample.count, 2))
    if top > 0:
        ax.set_ylim(-0.015 * top, top)
    return figure


def _baseline_outlines(result: Any) -> tuple[list[dict[str, Array]], pd.Index | None]:
    if not callable(getattr(result, "baseline", None)):
        raise TypeError(
            "plot_log_cumhaz takes the result of kaplan_meier or step_hazard, or a fitted model "
            f"with a `baseline()`, not {type(result).__name__}."
        )
    frame = result.baseline()
    codes, labels = np.zeros(len(frame), dtype=np.intp), None
    if "stratum" in frame:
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
        event times.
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
    if isinstance(result, Curve):
        sample = result._sample
        outlines = [result._outline(number) for number in range(sample.count)]
        labels, xlabel = sample.labels, canvas.time_label(sample, log_time)
        ylabel = "Log cumulative hazard"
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
    _draw(ax, logs, "log", labels, bands=False, corner="lower right")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return figure
