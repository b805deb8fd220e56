"""The base class of estimated survival curves: evaluation, the summary and the plot."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..base.hypothesis_test import critical_value
from ..base.prediction.request import read_times
from ..base.report import Grid, Report, Summarised
from ..core.arrays import Array
from ..core.risk_sets import tie_upper_limit
from ..drawing.canvas import time_label
from ..drawing.curves import draw_survival
from ..formula.columns.values import label_text
from .curve_sample import CurveSample

_MOST_LINES = 40


def count_text(value: float) -> str:
    """Write a sum of weights, without decimals if it is whole."""
    return f"{value:.0f}" if value == round(value) or value >= 1000 else f"{value:.4g}"


class Curve(Summarised):
    """A survival curve for each group. Printing it shows a summary."""

    table: pd.DataFrame
    _title: str
    _plain_errors: str
    #: For each group, the last time at which its curve is known.
    _known_until: Array

    def __init__(self, sample: CurveSample, alpha: float) -> None:
        self._sample = sample
        self._alpha = alpha

    def _critical(self, curves: Array) -> Array:
        """Return the quantile of t, or of the normal, for a limit on each of these curves."""
        df = self._sample.df
        df = np.full(self._sample.count, np.inf) if df is None else df
        return critical_value(self._alpha, df)[curves]

    @abstractmethod
    def _survival(self, times: Array, curves: Array) -> Array:
        """Evaluate each curve at its time, taking it to be constant after its end."""

    @abstractmethod
    def _outline(self, curve: int) -> dict[str, Array]:
        """Return points to join by lines: ``time``, ``survival``, ``cumhaz`` and any limits."""

    @abstractmethod
    def _overview(self) -> tuple[Grid, list[str]]:
        """Return the summary's table and its notes."""

    def survival(self, times: Any) -> pd.DataFrame:
        """Return the estimated probability S(t) = P(T > t) of surviving beyond each time.

        Parameters
        ----------
        times : float or array_like

        Returns
        -------
        DataFrame
            A row per time and a column per group, or the one column ``survival``. It is NaN
            beyond a group's follow-up, unless the curve has reached zero, and strictly inside
            a cell of a Turnbull curve.

        Examples
        --------
        >>> import clustersurv as cs
        >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
        >>> km.survival(10).round(3).values
        array([[0.381, 0.753]])
        """
        return self._by_time(times, "survival", self._survival)

    def _by_time(
        self, times: Any, name: str, evaluate: Callable[[Array, Array], Array]
    ) -> pd.DataFrame:
        """Tabulate ``evaluate(times, curves)`` by time and group, as far as each curve is known."""
        grid, sample = read_times(times), self._sample
        points, curves = np.repeat(grid, sample.count), np.tile(np.arange(sample.count), len(grid))
        known = points <= tie_upper_limit(self._known_until[curves])
        values = np.where(known, evaluate(points, curves), np.nan)
        return pd.DataFrame(
            values.reshape(len(grid), sample.count),
            pd.Index(grid, name="time"),
            [name] if sample.labels is None else sample.labels.copy(),
        )

    def summary(self) -> Report:
        """Return the summary that printing shows.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
        >>> print(km.summary().title)
        Kaplan-Meier estimate
        """
        sample = self._sample
        facts = [
            ["Formula", str(sample.formula)],
            ["Rows", f"{len(sample.rows)} ({sample.dropped_text})"],
        ]
        if sample.weights_name:
            facts.append(["Weights", f"{sample.weights_name}; the counts below are weighted"])
        if sample.in_days:
            facts.append(["Time unit", "days"])
        robust = f"{'robust' if sample.df is None else 'small-sample'}, over {sample.units_text}"
        facts.append(["Errors", self._plain_errors if sample.units is None else robust])
        grid, notes = self._overview()
        if sample.follow_up.is_recurrent:
            notes.insert(0, self._recurrence_note())
        if sample.origins.any():
            notes.append("Each curve is conditional on survival to its first entry time.")
        return Report(self._title, [Grid(facts), grid], notes + sample.notes)

    def _recurrence_note(self) -> str:
        note = (
            "`cumhaz` is the mean number of events per subject. `survival` counts every event, so "
            "it is not the share of subjects without one, and its median and other quantiles are "
            "not times to a first event. For those, keep each subject's rows up to its first event."
        )
        if self._sample.follow_up.first_rows is not None:
            return f"Subjects stay at risk after an event, so they can have several events. {note}"
        bar = " Name the subject after a bar for its errors." * (self._sample.rows.groups is None)
        return (
            f"Rows follow others' events, as when subjects have several events. If so, {note}{bar}"
        )

    def _grid(self, curves: Array, columns: dict[str, tuple[Array, Any]]) -> Grid:
        """Lay out the first lines of columns, each given as its values and their formatter."""
        labels = self._sample.labels
        for name, df in self._sample.df_column(curves).items():
            columns = columns | {name: (df, lambda df: "-" if np.isnan(df) else f"{df:.1f}")}
        lines = [
            [
                "all" if labels is None else label_text(labels[curve]),
                *(write(values[i]) for values, write in columns.values()),
            ]
            for i, curve in enumerate(curves[:_MOST_LINES])
        ]
        if len(curves) > _MOST_LINES:
            lines.append([f"({len(curves) - _MOST_LINES} more)", *[""] * len(columns)])
        return Grid(lines, ["" if labels is None else label_text(tuple(labels.names)), *columns])

    @property
    def _limit_names(self) -> tuple[str, str]:
        return f"[{self._alpha / 2:g}", f"{1 - self._alpha / 2:g}]"


def curve_outlines(curve: Curve) -> tuple[CurveSample, list[dict[str, Array]]]:
    """Return a curve's sample and each group's outline, which is all that ``graphics`` reads."""
    return curve._sample, [curve._outline(number) for number in range(curve._sample.count)]


def at_risk_options(sample: CurveSample, at_risk: Any) -> dict[str, Any]:
    """Turn a plot's ``at_risk``, a switch or some times, into the arguments of its drawing."""
    times = None if isinstance(at_risk, bool | np.bool_ | None) else read_times(at_risk)
    return {"at_risk": sample.at_risk if times is not None or at_risk else None, "times": times}


def plot_curve(curve: Curve, ax: Any, bands: bool, censored: bool, at_risk: Any) -> Any:
    """Draw survival from right-censored rows, with the options of ``graphics.plot_survival``."""
    sample, outlines = curve_outlines(curve)
    marks = []
    for number in range(sample.count if censored else 0):
        ticks = sample.censoring_times(number)
        ticks = ticks[ticks <= curve._known_until[number]]
        marks.append((ticks, curve._survival(ticks, np.full(len(ticks), number))))
    recurrent = sample.follow_up.is_recurrent
    ylabel = "Survival, counting every event" if recurrent else "Survival probability"
    options: dict[str, Any] = {"bands": bands, "censored": marks}
    options |= at_risk_options(sample, at_risk)
    return draw_survival(ax, outlines, sample.labels, time_label(sample), ylabel, **options)
