"""What ``Predictor.average`` takes and returns, and the predictions of many rows at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.interpolation import Interpolation
from ...core.parametric.curves import Curves
from ...formula.new_data import NewData
from ..traits import SurvivalCurves

#: The error that interpolation may leave in a probability, or in a mean's share of the time.
_TOLERANCE = 1e-11
_ROWS_CHECKED = 40


@dataclass(frozen=True)
class Averaging:
    """A weighted average of predictions to compute, at a block of times."""

    new: NewData
    weights: Array  # one for each row of ``new``; they sum to one
    which: str  # "survival" or "rmst", or for a cause "incidence" or "time_lost"
    times: Array
    units: Array  # the unit of the errors to which each fitted row belongs
    dfbeta: Array  # (k, units)

    @property
    def is_area(self) -> bool:
        """Whether the quantity is the area under a curve."""
        return self.which in ("rmst", "time_lost")


@dataclass(frozen=True)
class Average:
    """The rows' predictions, and what moves their weighted average."""

    by_row: Array  # (times, rows); NaN where a curve has ended
    #: (times, k): by the reported parameters, with any baseline estimated again as they move.
    gradient: Array
    #: (times, units): each unit's influence through the baseline, with the parameters taken as
    #: known and without ``FitRecord.inflation``.
    baseline: Array | float = 0.0


def _evaluate(curves: SurvivalCurves, count: int, task: Averaging) -> Array:
    cells = np.tile(np.arange(count), len(task.times)), np.repeat(task.times, count)
    values = curves.rmst(*cells) if task.is_area else np.exp(-curves.cumhaz(*cells))
    return values.reshape(len(task.times), count)


def predict_rows(curves: SurvivalCurves, task: Averaging, width: float | None) -> Array:
    """Return each row's survival or restricted mean, (times, rows), interpolated if by a width."""
    if width is None:
        return _evaluate(curves, len(task.weights), task)
    assert isinstance(curves, Curves)
    grid = Interpolation.of(curves.eta, width, curves.strata)
    at_nodes = replace(
        curves, eta=grid.nodes, strata=None if curves.strata is None else grid.groups
    )
    return (grid.matrix @ _evaluate(at_nodes, len(grid.nodes), task).T).T


def panel_width(curves: SurvivalCurves, task: Averaging) -> float | None:
    """Find a width at which interpolation in the linear predictor matches some exact values."""
    if type(curves) is not Curves:
        return None
    n = len(curves.eta)
    rows = np.argsort(curves.eta)[np.linspace(0, n - 1, min(n, _ROWS_CHECKED)).astype(np.intp)]
    strata = None if curves.strata is None else curves.strata[rows]
    exact = _evaluate(replace(curves, eta=curves.eta[rows], strata=strata), len(rows), task)
    allowed = _TOLERANCE * (task.times[:, None] if task.is_area else 1.0)
    for width in 4.0 ** -np.arange(8):
        if (abs(predict_rows(curves, task, width)[:, rows] - exact) <= allowed).all():
            return float(width)
    return None
