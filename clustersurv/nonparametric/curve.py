"""The base class of estimated survival curves: evaluation, the summary and the plot."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..base.hypothesis_test import HypothesisTest, critical_value, pvalue_text
from ..base.prediction.request import read_times
from ..base.report import Grid, Report, Summarised, limit_names, number
from ..base.requirements import check_choice
from ..core.arrays import Array
from ..core.memory import check_grid
from ..core.nonparametric.turnbull import Masses
from ..core.risk_sets import tie_upper_limit
from ..drawing.canvas import time_label
from ..drawing.curves import NumbersAtRisk, draw_survival, from_survival
from ..drawing.labels import relabelled
from ..formula.columns.values import label_text
from .curve_sample import CurveSample
from .rank import rank_test

_MOST_LINES = 40
#: What any curve can draw, and the label of its axis.
PLOTTED = {"survival": "Survival probability", "risk": "Risk", "cumhaz": "Cumulative hazard"}


def count_text(value: float) -> str:
    """Write a sum of weights, without decimals if it is whole."""
    return f"{value:.0f}" if value == round(value) or value >= 1000 else f"{value:.4g}"


class TimesSummary(Report):
    """A curve's summary at chosen times. ``frame`` holds its numbers."""

    frame: pd.DataFrame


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

    def _log_limits(self, estimate: Array, se: Array, curves: Array) -> Array:
        """Return limits that are symmetric in the log. They are zero where the estimate is."""
        with np.errstate(all="ignore"):
            margin = self._critical(curves) * se / estimate
            return np.where(estimate == 0, 0.0, estimate * np.exp([-margin, margin]))

    @abstractmethod
    def _survival(self, times: Array, curves: Array) -> Array:
        """Evaluate each curve at its time, taking it to be constant after its end."""

    @abstractmethod
    def _outlines(self) -> list[dict[str, Array]]:
        """Return each curve's points: ``time``, ``survival``, ``cumhaz`` and any limits."""

    @abstractmethod
    def _overview(self) -> tuple[Grid, list[str]]:
        """Return the summary's table and its notes."""

    def _estimates(self, times: Array, curves: Array) -> dict[str, Array]:
        """Return the columns of ``summary(times=)``: each curve's values at its time."""
        return {"survival": self._survival(times, curves)}

    def _cumhaz(self, times: Array, curves: Array) -> Array:
        """Evaluate the cumulative hazard that ``_outlines`` gives."""
        return from_survival(self._survival(times, curves), "cumhaz")

    def _cumhaz_outlines(self) -> list[dict[str, Array]]:
        """Return the outlines of ``cumhaz``, with any limits of its own."""
        return [{"time": own["time"], "cumhaz": own["cumhaz"]} for own in self._outlines()]

    @property
    def _test_cov_type(self) -> str | None:
        """The curves' ``cov_type``, or None where a test may choose as it does by default."""
        sample = self._sample
        if sample.units is None:
            return "nonrobust" if sample.needs_sandwich else None
        return "robust" if sample.df is None else "small_sample"

    def _test(self, name: str | None) -> HypothesisTest:
        """Compare the groups' survival by the rank test of this name, or by the log-rank test."""
        sample = self._sample
        arguments = sample.test_arguments(
            sample.rows.status if sample.terminal is None else sample.terminal
        )
        return rank_test(test=name or "logrank", cov_type=self._test_cov_type, **arguments)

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
        grid, sample = read_times(times, self._sample), self._sample
        check_grid(sample.count, "curves", len(grid), 8)
        points, curves = np.repeat(grid, sample.count), np.tile(np.arange(sample.count), len(grid))
        known = points <= tie_upper_limit(self._known_until[curves])
        values = np.where(known, evaluate(points, curves), np.nan)
        return pd.DataFrame(
            values.reshape(len(grid), sample.count),
            pd.Index(grid, name="time"),
            [name] if sample.labels is None else sample.labels.copy(),
        )

    def summary(self, times: Any = None) -> Report:
        """Return the summary that printing shows, or the curves at chosen times.

        Parameters
        ----------
        times : float or array_like, optional
            Where to give each group's number at risk, its events so far, and its estimate with
            limits. An estimate is missing where the curve is not known.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``. With ``times``, its
            ``frame`` has the numbers.

        Examples
        --------
        >>> import clustersurv as cs
        >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
        >>> print(km.summary().title)
        Kaplan-Meier estimate
        >>> km.summary(times=10).frame.round(2)
           group  time  n_risk  n_events  survival    se  lower  upper
        0      0  10.0     8.0      13.0      0.38  0.11   0.18   0.58
        1      1  10.0    15.0       5.0      0.75  0.10   0.50   0.89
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
        frame = None
        if times is None:
            grid, notes = self._overview()
        else:
            frame, grid, notes = self._at_times(times)
        if sample.follow_up.is_recurrent:
            notes.insert(0, self._recurrence_note())
        if sample.origins.any():
            notes.append("Each curve is conditional on survival to its first entry time.")
        parts = self._title, [Grid(facts), grid], notes + sample.notes
        if frame is None:
            return Report(*parts)
        found = TimesSummary(*parts)
        found.frame = frame
        return found

    def _cells(self, times: Array) -> tuple[Array, dict[str, Any]]:
        """Return the curve of each line of ``summary(times=)``, and the columns."""
        sample, rows = self._sample, self._sample.rows
        curves, points = (
            np.repeat(np.arange(sample.count), len(times)),
            np.tile(times, sample.count),
        )
        columns = {"time": points}
        if rows.upper is None:  # intervals hide who is at risk
            columns["n_risk"] = sample.at_risk(times).ravel()
            columns["n_events"] = sample.events_by(times, rows.status).ravel()
        return curves, columns | self._if_known(self._estimates(points, curves), points, curves)

    def _if_known(self, columns: dict[str, Array], times: Array, curves: Array) -> dict[str, Array]:
        known = times <= tie_upper_limit(self._known_until[curves])
        return {name: np.where(known, values, np.nan) for name, values in columns.items()}

    def _at_times(self, times: Any) -> tuple[pd.DataFrame, Grid, list[str]]:
        if not np.size(times):
            raise ValueError("`times` is empty. Give at least one time.")
        sample, grid = self._sample, read_times(times, self._sample)
        check_grid(sample.count, "curves", len(grid), 32)
        curves, columns = self._cells(grid)
        titles = {"n_risk": "at risk", "n_events": "events", "se": "std err"}
        titles |= dict(zip(("lower", "upper"), self._limit_names, strict=True))
        writers: dict[str, Any] = {"cause": label_text, "time": "{:.6g}".format}
        writers |= {"n_risk": count_text, "n_events": count_text}
        shown = {
            titles.get(name, name): (values, writers.get(name, lambda v: number(v) or "-"))
            for name, values in columns.items()
        }
        frame = sample.frame(curves, columns | sample.df_column(curves))
        notes = ["Events are counted up to and including each time."] * ("n_events" in columns)
        if notes and sample.rows.weights is not None:
            notes.append("The numbers at risk and of events are sums of weights.")
        if frame.isna().any(axis=None):
            notes.append("A dash marks what the data do not determine, as beyond follow-up.")
        return frame, self._grid(curves, shown, len(curves)), notes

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

    def _grid(
        self, curves: Array, columns: dict[str, tuple[Array, Any]], most: int = _MOST_LINES
    ) -> Grid:
        """Lay out the first lines of columns, each given as its values and their formatter."""
        labels = self._sample.labels
        for name, df in self._sample.df_column(curves).items():
            columns = columns | {name: (df, lambda df: "-" if np.isnan(df) else f"{df:.1f}")}
        lines = [
            [
                "all" if labels is None else label_text(labels[curve]),
                *(write(values[i]) for values, write in columns.values()),
            ]
            for i, curve in enumerate(curves[:most])
        ]
        if len(curves) > most:
            lines.append([f"({len(curves) - most} more)", *[""] * len(columns)])
        return Grid(lines, ["" if labels is None else label_text(tuple(labels.names)), *columns])

    @property
    def _limit_names(self) -> Sequence[str]:
        return limit_names(self._alpha)


def curve_outlines(curve: Curve) -> tuple[CurveSample, list[dict[str, Array]]]:
    """Return a curve's sample and each group's outline, which is all that ``graphics`` reads."""
    return curve._sample, curve._outlines()


def plot_options(curve: Curve, until: Any, test: Any, run: Any = None) -> dict[str, Any]:
    """Check a plot's ``until`` and ``test``. ``run`` stands in for the curve's own ``_test``."""
    if until is not None:
        start = curve._sample.origins.min()
        try:
            (until,) = read_times(until, curve._sample, "until")
        except ValueError:
            raise ValueError(f"`until` must be one finite time, not {until!r}.") from None
        if until <= start:
            raise ValueError(f"`until` must be later than {start:g}, where the curves start.")
    if isinstance(test, bool | np.bool_ | None):
        test = (run or curve._test)(None) if test else None
    elif isinstance(test, str):
        test = (run or curve._test)(test)
    elif not isinstance(test, HypothesisTest):
        raise TypeError(
            f"`test` must be True, a test's name or a test's result, not {type(test).__name__}."
        )
    return {"until": until, "test": None if test is None else _test_text(test)}


def _test_text(test: HypothesisTest) -> str:
    """Give the test's name, the kind of its variance if that is not the usual one, and p."""
    name, _, variance = test.name.partition(", ")
    kinds = [kind for kind in ("small-sample", "jackknife", "robust") if kind in variance]
    return f"{name}{f' ({kinds[0]})' if kinds else ''}: {pvalue_text(test.pvalue)}"


def at_risk_options(sample: CurveSample, at_risk: Any, until: float | None) -> dict[str, Any]:
    """Turn a plot's ``at_risk``, a switch or some times, into the arguments of its drawing."""
    is_switch = isinstance(at_risk, bool | np.bool_ | None)
    times = None if is_switch else read_times(at_risk, sample, "at_risk")
    if times is not None and until is not None:
        times = times[times <= until]
    numbers = NumbersAtRisk(sample.at_risk, sample.weights_name is not None)
    return {"at_risk": numbers if times is not None or at_risk else None, "times": times}


def split_by_curve(curves: Array, count: int, columns: dict[str, Array]) -> list[dict[str, Array]]:
    """Divide among the curves some columns that are sorted by ``curves``."""
    edges = np.searchsorted(curves, np.arange(count + 1))
    return [{name: v[start:stop] for name, v in columns.items()} for start, stop in pairwise(edges)]


def _plotted_outlines(curve: Curve, which: str) -> list[dict[str, Array]]:
    if which != "risk":
        return curve._cumhaz_outlines() if which == "cumhaz" else curve._outlines()
    sources = {"risk": "survival", "lower": "upper", "upper": "lower"}
    return [
        {"time": own["time"]} | {name: 1 - own[old] for name, old in sources.items() if old in own}
        for own in curve._outlines()
    ]


def _censoring_marks(curve: Curve, which: str) -> list[tuple[Array, Array]]:
    """Return each curve's censoring times, and its heights there."""
    sample = curve._sample
    ticks = [sample.censoring_times(group) for group in range(sample.count)]
    ticks = [own[own <= end] for own, end in zip(ticks, curve._known_until, strict=True)]
    sizes = [len(own) for own in ticks]
    at = np.concatenate(ticks), np.repeat(np.arange(sample.count), sizes)
    is_cumhaz = which == "cumhaz"
    heights = curve._cumhaz(*at) if is_cumhaz else from_survival(curve._survival(*at), which)
    return list(zip(ticks, np.split(heights, np.cumsum(sizes)[:-1]), strict=True))


def plot_curve(
    curve: Curve,
    ax: Any,
    bands: bool = True,
    censored: bool = False,
    at_risk: Any = False,
    *,
    until: Any = None,
    which: str = "survival",
    test: Any = None,
    labels: Any = None,
    cells: Sequence[Masses] = (),
) -> Any:
    """Draw any curve's survival, risk or cumulative hazard, with the options of its ``plot``."""
    check_choice("which", which, PLOTTED)
    sample, options = curve._sample, plot_options(curve, until, test)
    (groups,) = relabelled(labels, sample.labels)
    outlines = _plotted_outlines(curve, which)
    marks = _censoring_marks(curve, which) if censored else []
    ylabel = PLOTTED[which]
    if sample.follow_up.is_recurrent and which != "cumhaz":
        ylabel = f"{which.capitalize()}, counting every event"
    elif which != "survival" and sample.terminal is not None:
        ylabel += " of a terminal event"
    elif which != "survival" and sample.rows.cause is not None:
        ylabel += " of any cause"
    options |= {"bands": bands, "censored": marks, "cells": cells, "which": which}
    options |= at_risk_options(sample, at_risk, options["until"])
    return draw_survival(ax, outlines, groups, time_label(sample), ylabel, **options)
