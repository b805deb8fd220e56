"""Survival, risks, their areas and mean counts at chosen times, with each row's influence."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.prediction.request import read_times
from ..base.requirements import check_choice
from ..core.arrays import Array, chunks
from ..core.memory import check_grid
from ..core.nonparametric.incidence import AalenJohansen
from ..core.risk_sets import tie_upper_limit
from ..core.segments import sum_by
from ..exceptions import DataWarning
from ..formula.causes import Causes
from ..formula.sample import Sample
from .curve_sample import CurveSample
from .step_curve import known_until

_BY_CAUSE = ("incidence", "time_lost")
QUANTITIES = ("survival", "risk", "rmst", *_BY_CAUSE)
_MOST_NAMED = 5


def read_causes(which: str, cause: Any, censored: Any) -> Causes | None:
    """Check the quantity, and say whether the response holds causes in place of a status."""
    if isinstance(which, str) and which == "mean":
        raise ValueError(
            "which='mean' counts recurrent events, and has no pseudo-values. Use curve_contrast or "
            "ProportionalMeans, or which='rmst' for the restricted mean time."
        )
    check_choice("which", which, QUANTITIES)
    if which in _BY_CAUSE:
        return Causes(censored)
    if cause is not None:
        raise ValueError(
            f"which={which!r} concerns events of any cause. With `cause=`, use "
            f"which={_BY_CAUSE[which == 'rmst']!r}."
        )
    return None if np.ndim(censored) == 0 and censored == 0 else Causes(censored)


class CurveValues:
    """One quantity of every curve. Each is a constant plus or minus a sum of b(u) dF(u).

    Attributes
    ----------
    times : the chosen times
    estimate : of shape (curves, times); NaN where a curve is not known
    scale : the largest possible value at each time; one for a mean count, which has none
    is_bounded : whether there is such a value
    """

    def __init__(
        self, sample: Sample, curves: CurveSample, which: str, times: Any, cause: Any
    ) -> None:
        if not np.size(times):
            raise ValueError("`times` is empty. Give at least one time.")
        self.times, self._curves = read_times(times, sample), curves
        check_grid(curves.count, "curves", len(self.times), 4)
        self._cause = sample.cause_code(cause) if which in _BY_CAUSE else int(which == "mean")
        self.is_bounded = which != "mean"
        self._is_area = which in ("rmst", "time_lost")
        self._sign = -1.0 if which in ("survival", "rmst") else 1.0
        self.scale = self.times if self._is_area else np.ones(len(self.times))
        n_causes = len(sample.labels["cause"]) if "cause" in sample.labels else 1
        fit = self.fit = AalenJohansen(
            curves.rows, n_causes, None, curves.inflation, curves.terminal
        )
        self._is_certain = np.zeros((curves.count, len(self.times)), dtype=bool)
        if self._is_area:
            increments, strata = fit.increments(self._cause), fit.sets.strata
            lost = [sum_by(strata, self._b(t) * increments, curves.count) for t in self.times]
            estimate = np.transpose(lost) if self._sign > 0 else self.times - np.transpose(lost)
        else:
            at, own = np.broadcast_arrays(self.times, np.arange(curves.count)[:, None])
            risk = fit.sets.step_values(fit.incidence[self._cause], at, own)
            self._is_certain = (risk >= 1) & self.is_bounded
            estimate = risk if self._sign > 0 else fit.sets.step_values(fit.survival, at, own, 1.0)
        self.estimate = np.where(self._known(), estimate, np.nan)

    def _b(self, times: Array) -> Array:
        events = self.fit.sets.times
        if self._is_area:
            return np.maximum(times[..., None] - events, 0.0)
        return 1.0 * (events <= tie_upper_limit(times)[..., None])

    def _known(self) -> Array:
        """Mask the times within each curve's follow-up, and warn of the others."""
        curves = self._curves
        known = self.times <= tie_upper_limit(known_until(curves, self.fit))[:, None]
        short = np.flatnonzero(~known.all(axis=1))
        if len(short):
            short = short[np.argsort(curves.ends[short], kind="stable")]
            ends = [
                f"at {curves.ends[g]:.12g} in {curves.named(g[None])}" for g in short[:_MOST_NAMED]
            ]
            more = f" and early in {len(short) - _MOST_NAMED} more" * (len(short) > _MOST_NAMED)
            curves.warn(
                f"Follow-up ends {', '.join(ends)}{more}, so values at later times are NaN. Choose "
                f"`times` up to {curves.ends[short[0]]:.12g}.",
                DataWarning,
            )
        return known

    def influence(self, some: slice, units: Array) -> Array:
        """Sum the rows' influences at some of the times within ``units``: (times, units)."""
        order, times = self.fit.sets.order, self.times[some]
        count, units = int(units.max()) + 1, units[order]
        totals = np.empty((len(times), count))
        for block in chunks(len(times), len(order)):
            rows = self.fit.influence(self._sign * self._b(times[block]), self._cause)
            if (is_certain := self._is_certain[:, some][:, block]).any():
                # Once all have failed, what is left of the influences is rounding error.
                rows[is_certain.T[:, self._curves.codes[order]]] = 0.0
            totals[block] = sum_by(units, rows, count)
        return totals
