"""A fitted model's survival curves for new rows, as points to join."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.record import FitRecord
from ..base.results.predictions import predictor_of
from ..base.results.results import SurvivalResults
from ..core.arrays import Array
from ..core.cox.baseline import StepBaseline
from ..core.nonparametric.turnbull import Masses
from ..drawing import canvas
from ..exceptions import DataError
from ..formula.columns.table import Table, is_table, some_rows
from ..models.competing.cause_specific_curves import CausePredictor

_POINTS = 201
_MOST_STEPS = 1000
_FRAILTY_WORK = 2_000_000  # steps times rows
_MOST_NAMING_COLUMNS = 4
_PER_ROW = ("offset", "strata", "groups", "member")
_OPTIONS = ("conditional", *_PER_ROW, "transform")


def _check_until(until: float | None) -> None:
    if until is not None and not 0 < until < np.inf:
        raise ValueError(f"`until` must be a positive, finite time, not {until!r}.")


def _grid(fit: FitRecord, baselines: list[StepBaseline], until: float | None) -> Array:
    _check_until(until)
    if baselines:
        follow_up = baselines[0].follow_up
        end = follow_up.max() if until is None else until
        knots = np.concatenate([[0, end], follow_up, *(own.times for own in baselines)])
        return np.unique(knots[knots <= end])
    if until is None:
        if len(fit.sample) == 0:
            raise ValueError("Give `until`: the follow-up went with `remove_data`.")
        until = fit.sample.rows.point_times(1.0).max()
    # A hazard that falls with time bends the curve most at its start.
    return until * np.linspace(0, 1, _POINTS) ** 2


def _between_cells(cells: Masses, until: float | None) -> dict[str, Any]:
    """Outline a curve that is undetermined inside its cells, which go with it to be shaded."""
    _check_until(until)
    if until is not None and (later := cells.right > until).any():
        # All the later cells become one without an end, which is not drawn.
        n, last = (
            int(later.argmax()),
            (min(cells.left[later][0], until), np.inf, cells.mass[later].sum()),
        )
        parts = cells.left, cells.right, cells.mass
        left, right, mass = (
            np.append(part[:n], end) for part, end in zip(parts, last, strict=True)
        )
        cells = replace(cells, left=left, right=right, mass=mass)
    time, survival = cells.outline()
    return {"time": time, "survival": survival, "cells": cells}


def _labels(exog: Any, index: pd.Index) -> pd.Index | None:
    if pd.api.types.infer_dtype(index) == "string":
        return index
    if len(index) == 1:
        return None
    if is_table(exog):
        frame = Table(exog).frame()
        differing = frame.loc[:, (frame.nunique() > 1).to_numpy()]
        if 0 < differing.shape[1] <= _MOST_NAMING_COLUMNS:
            short = differing.apply(
                lambda column: column.map("{:g}".format) if column.dtype.kind == "f" else column
            )
            return pd.MultiIndex.from_frame(short.rename(columns=str))
    return index.to_flat_index().rename("row")


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(options)
    which = options.pop("which", "survival")
    if which != "survival":
        raise TypeError(
            f"plot_survival draws only the survival curve, not which={which!r}. Plot the result "
            "of `predict` yourself, or use plot_log_cumhaz for the baseline cumulative hazard."
        )
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(
                f"plot_survival does not take `{name}`. `until` sets where a model's curves end, "
                f"and it passes these on to predict: {', '.join(_OPTIONS)}."
            )
    return options


def predicted_outlines(
    result: SurvivalResults, exog: Any, until: float | None, options: Mapping[str, Any]
) -> tuple[list[dict[str, Any]], pd.Index | None]:
    """Return each row's ``time``, ``survival``, ``lower`` and ``upper``, and the rows' labels."""
    if exog is None:
        raise TypeError(
            "A model's curves need the rows to predict for, as in "
            "`plot_survival(res, {'treat': [0, 1]})`."
        )
    options = _checked(options)
    predictor = predictor_of(result, options.get("conditional", False))
    given = {name: options.get(name) for name in _PER_ROW}
    # The rows are checked before their curves are computed, which is slow.
    new = predictor.request(exog, options.get("transform", True), "survival", 0.0, None, given).new
    index = new.index
    if not 0 < len(index) <= canvas.MOST_CURVES:
        raise ValueError(
            f"plot_survival draws 1 to {canvas.MOST_CURVES} rows, not {len(index)}. Choose a few, "
            "or plot `predict(which='survival')` yourself."
        )
    if not new.complete.all():
        raise DataError(
            f"`exog` lacks a value in {some_rows(index, ~new.complete)}. Fill it in, or drop it."
        )
    if predictor.has_cells:
        return [_between_cells(own, until) for own in predictor.cells(new)], _labels(exog, index)
    if isinstance(predictor, CausePredictor):
        baselines = predictor.baselines()
    else:
        baseline = predictor.step_baseline()
        baselines = [] if baseline is None else [baseline]
    grid = _grid(predictor.fit, baselines, until)
    if len(baselines) > 1 or (baselines and predictor.fit.effect is not None):
        # With several causes each time's limits take a pass over the rows; with a frailty, many.
        most = _MOST_STEPS
        if len(baselines) == 1:
            most = int(np.clip(_FRAILTY_WORK // predictor.fit.counts[0], _POINTS - 1, most))
        grid = np.unique(np.append(grid[:: len(grid) // most + 1], grid[-1]))
    frame = result.get_prediction(exog, which="survival", times=grid, **options).summary_frame()
    table = frame[["predicted", "ci_lower", "ci_upper"]].to_numpy().reshape(len(index), -1, 3)
    outlines = []
    for values in table:
        known = ~np.isnan(values[:, 0])
        times, values = grid[known], values[known]
        if baselines:
            times, values = times.repeat(2), np.vstack([np.ones(3), values.repeat(2, axis=0)[:-1]])
        survival, lower, upper = values.T
        outlines.append({"time": times, "survival": survival, "lower": lower, "upper": upper})
    return outlines, _labels(exog, index)
