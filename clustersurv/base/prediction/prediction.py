"""Predicted values with their limits, as ``get_prediction`` returns them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ..hypothesis_test import critical_value
from ..record import record_of
from ..requirements import check_alpha
from .request import Request

_STEP = 1e-4


class Prediction:
    """Predicted values with their standard errors and limits.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        Shaped as ``predict`` shapes them.
    """

    def __init__(
        self,
        request: Request,
        values: Array,
        scaled_se: Array,
        df: Array | float,
        limits: Callable[[Any], Array] | None = None,
    ) -> None:
        self._request = request
        self._values = values
        # Pickles fix these names: `_line` and `_spread` are the value and se on the interval scale.
        self._line = request.to_interval_scale(values)
        # A curve at time zero is known exactly, though its log is infinite.
        at_zero = (request.points == 0) & (values == 0) & (not request.unbounded)
        exact = np.isinf(self._line) & np.isfinite(values) & (limits is None) | at_zero
        self._spread = np.where(exact, 0.0, scaled_se)
        self._df = df
        self._limits = limits  # for a quantity whose limits are not symmetric on any scale
        with np.errstate(invalid="ignore"):
            self._se = np.abs(self._shifted(_STEP) - self._shifted(-_STEP)) / (2 * _STEP)
        self.predicted = request.shaped(values)
        self.se = request.labelled_as(self._se.copy())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In place of the degrees of freedom, 0.1.0 kept a method of the results.
        if "_critical" in state:
            state["_df"] = record_of(state.pop("_critical").__self__).df
        vars(self).update(state)

    def _shifted(self, multiple: Array | float) -> Array:
        """Return the quantity after adding a multiple of the se on the interval scale."""
        with np.errstate(all="ignore"):
            moved = self._request.from_interval_scale(self._line + multiple * self._spread)
        return self._request.reported(np.where(self._spread == 0, self._values, moved))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limits, in the order of ``summary_frame``'s rows.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray of shape (values, 2)
            Pointwise limits, by row and then by time or probability. They are NaN for an
            incomplete row, beyond follow-up, and for a level that a curve's limit never passes.
        """
        check_alpha(alpha)
        critical = critical_value(alpha, self._df)
        if self._limits is not None:
            with np.errstate(all="ignore"):
                limits = self._limits(critical)
            return np.column_stack([self._request.reported(end).ravel() for end in limits.T])
        ends = [self._shifted(sign * critical).ravel() for sign in (-1, 1)]
        return np.column_stack(ends[::-1] if self._request.quantity.is_decreasing else ends)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by row and then by time.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed like the rows, with a further level for any ``times`` or list of ``q``. Where
            the limits do not come from a standard error, as for a Cox quantile, ``se`` is NaN.
        """
        index, grid = self._request.new.index, self._request.grid
        if grid is not None:
            repeated = index.repeat(len(grid))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            points = grid[np.tile(np.arange(len(grid)), len(index))]
            levels += [points.get_level_values(i) for i in range(grid.nlevels)]
            index = pd.MultiIndex.from_arrays(levels)
        predicted = self._request.reported(self._values).ravel()
        table = np.column_stack([predicted, self._se.ravel(), self.conf_int(alpha)])
        return pd.DataFrame(table, index, columns=["predicted", "se", "ci_lower", "ci_upper"])
