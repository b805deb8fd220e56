"""What ``Predictor.average`` takes and returns, and the predictions of many rows at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.effects import EffectDistribution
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
    #: (times, any number): further influences through the baseline, which belong to no unit.
    independent: Array | None = None


def _evaluate(curves: SurvivalCurves, count: int, task: Averaging) -> Array:
    cells = np.tile(np.arange(count), len(task.times)), np.repeat(task.times, count)
    values = curves.rmst(*cells) if task.is_area else np.exp(-curves.cumhaz(*cells))
    return values.reshape(len(task.times), count)


class RowPredictions:
    """Each row's survival or restricted mean, (times, rows), at the estimate and near it.

    Continuous curves are interpolated in the linear predictor, and in the SD of any random slopes'
    total, on panels that are narrowed until some rows match their exact values.
    """

    def __init__(self, curves: SurvivalCurves, task: Averaging) -> None:
        self._task = task
        self._width: float | None = None
        self._at_nodes: dict[tuple[int, bytes], Array] = {}
        if type(curves) is Curves:
            n = len(curves.eta)
            ranks = np.linspace(0, n - 1, min(n, _ROWS_CHECKED)).astype(np.intp)
            rows = np.argsort(curves.eta)[ranks]
            strata, clusters = (
                v if v is None else v[rows] for v in (curves.strata, curves.clusters)
            )
            some = replace(curves, eta=curves.eta[rows], strata=strata, clusters=clusters)
            exact = _evaluate(some, len(rows), task)
            allowed = _TOLERANCE * (task.times[:, None] if task.is_area else 1.0)
            for self._width in 4.0 ** -np.arange(8):
                self.fitted = self.of(curves, only_eta_moved=True)
                if (abs(self.fitted[:, rows] - exact) <= allowed).all():
                    return
        self._width = None
        self.fitted = self.of(curves)

    def of(self, curves: SurvivalCurves, only_eta_moved: bool = False) -> Array:
        """Predict from other parameters. Coefficients do not change the values at nodes."""
        if self._width is None:
            return _evaluate(curves, len(self._task.weights), self._task)
        assert isinstance(curves, Curves)
        grid = Interpolation.of(curves.eta, self._width, curves.strata)
        known = self._at_nodes if only_eta_moved else {}
        strata = None if curves.strata is None else grid.groups
        parts: Sequence[tuple[EffectDistribution | None, Array]] = [(None, np.ones(1))]
        if curves.effects is not None:
            parts = curves.effects.mixture(self._width)
        total, defining = 0.0, (grid.nodes, grid.groups, curves.ancillary)
        for number, (prior, shares) in enumerate(parts):
            if (key := (number, b"".join(v.tobytes() for v in defining))) not in known:
                at_nodes = replace(
                    curves, eta=grid.nodes, strata=strata, effects=prior, clusters=None
                )
                known[key] = _evaluate(at_nodes, len(grid.nodes), self._task)
            own = shares if curves.clusters is None else shares[curves.clusters]
            total = total + (grid.matrix @ known[key].T).T * own
        return total
