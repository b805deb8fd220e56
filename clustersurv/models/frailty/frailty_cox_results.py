"""Curves and checks of a Cox model with a shared frailty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...base.results.predictions import Request
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.cox.frailty import BaselineJumps, ProfileDerivatives
from ...core.cox.frailty_curves import log_hazard_sensitivity
from ...core.cox.ph_test import TimeTrendScores, standardised
from ...core.effects import EffectDistribution
from ...exceptions import DataError
from ...formula.new_data import NewData
from .results import FrailtyResults

#: Limits take a pass of conjugate gradients for each distinct time: this bounds times by rows.
MAX_LIMIT_WORK = 500_000_000


class FrailtyCoxResults(FrailtyResults):
    """Frailty results whose curves are steps."""

    model: Any

    def _jumps(self) -> BaselineJumps:
        likelihood = self.model._likelihood
        return likelihood.solved(likelihood.space.working(self.params))

    def _fitted_curves(self, new: NewData, effects: EffectDistribution | None) -> Any:
        baseline = self._cached(
            CacheKey.FRAILTY_BASELINE, lambda: self.model._baseline(self.params)
        )
        return self.model._curves(self.params, new, effects, baseline)

    def _effects(self, conditional: bool) -> EffectDistribution:
        return self._own_effects() if conditional else self.model._prior(self.params)

    def _predict(self, request: Request, conditional: bool) -> Array:
        if request.which == "linear":
            return super()._predict(request, conditional)
        return request.evaluate_curves(self._fitted_curves(request.new, self._effects(conditional)))

    def _delta_variance(self, request: Request, conditional: bool) -> Array:
        if request.which == "linear":
            return super()._delta_variance(request, conditional)
        if request.which not in ("survival", "cumhaz"):
            raise ValueError(
                f"FrailtyCox has no limits for which={request.which!r}. Use predict for its "
                "value, and which='survival' for limits."
            )
        likelihood, new, rows = self.model._likelihood, request.new, request.rows
        curves = self._fitted_curves(new, self._effects(conditional))
        index, factor = curves.locate(rows, request.points)
        index = np.maximum(index, 0)
        cumhaz, slope = curves.averaged(rows, index)
        slope = slope / cumhaz

        own = np.zeros(len(rows), np.intp)
        if conditional and new.groups is not None:
            own = new.groups[rows]
        count = len(curves.baseline.times)
        cells, position = np.unique(own * count + index, return_inverse=True)
        if len(cells) * self.nobs > MAX_LIMIT_WORK:
            raise DataError(
                f"Limits at {len(cells):,} distinct times would take too long on {self.nobs:,} "
                f"rows: their product may be {MAX_LIMIT_WORK:,} at most. Ask for fewer `times`."
            )
        clusters, times = np.divmod(cells, count)
        known, gradient = log_hazard_sensitivity(
            ProfileDerivatives(self._jumps(), recentre=False),
            times,
            clusters if conditional else None,
            curves.baseline,
        )
        known, gradient = known[position], likelihood.space.inverse.T @ gradient[:, position]
        gradient[:-1] += curves.log_cumhaz_gradient(rows, index)
        gradient *= slope
        if conditional:
            known = known + self._own_effects().shift_moments()[1][own]
        elif self.params[-1] > 0:
            step = np.append(np.zeros(len(new.exog)), 1e-5 * self.params[-1])
            ends = [
                replace(curves, effects=self.model._prior(self.params + s)) for s in (step, -step)
            ]
            above, below = (end.averaged(rows, index)[0] for end in ends)
            gradient[-1] += np.log(above / below) / (2 * step[-1])
        estimated = np.sum(gradient * (self.cov_params_default @ gradient), axis=0)
        return factor * (slope**2 * known + estimated)

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative hazard and survival at x = 0 and a frailty of one, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default each stratum's event times. Beyond its follow-up the values are NaN.

        Returns
        -------
        DataFrame
            ``time``, ``cumhaz`` and ``survival``, after ``stratum`` if there are strata.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> res = cs.FrailtyCox.from_formula("time + status ~ female | id", kidney).fit()
        >>> res.baseline([10, 30]).survival.round(2).tolist()
        [0.8, 0.24]
        """
        cells = self._baseline_cells(times)
        return self._baseline_frame(*cells, lambda new: self._fitted_curves(new, None))

    def _cumulative_hazards(self, conditional: bool) -> tuple[Array, Array]:
        if not conditional:
            return super()._cumulative_hazards(conditional)
        jumps = self._jumps()
        expected = -jumps.law.d_h[jumps.model.cluster] * jumps.cumhaz
        return jumps.model.sets.scatter(expected, self.nobs), np.zeros(self.nobs)

    def _with_trends(self, transform: str | Callable[[Any], Any]) -> TimeTrendScores:
        if not (self.converged and self._slopes) or len(self._estimate.constraints[1]):
            raise ValueError("test_ph needs a converged fit with covariates and no constraints.")
        jumps, p = self._jumps(), self._n_coefficients
        trend = standardised(self._time_transform(transform), self.model._sample.rows)
        profiled = ProfileDerivatives(
            jumps, jumps.model.steps.repeat(trend(jumps.model.sets.times))
        )
        used = slice(2 * p + (jumps.theta > 0))
        information = profiled.information[used, used]
        return TimeTrendScores(
            profiled.gradient[used], information, lambda: profiled.scores()[used], p + np.arange(p)
        )

    def _store_what_needs_data(self) -> None:
        super()._store_what_needs_data()
        self.baseline([0.0])
