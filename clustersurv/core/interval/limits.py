"""Pointwise limits of a curve, by inverting the likelihood ratio.

When visits are spread out, the estimate converges at the cube-root rate and is not normal, so
neither the delta method nor the bootstrap holds. The chi-square cutoff is right for fixed visits
and exact times, and errs on the safe side otherwise (Banerjee and Wellner, 2001).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..risk_sets import tie_upper_limit
from ..segments import Segments, search_within, sum_by
from ..special import log1p_ratio
from .ascent import ascend, attempt
from .curves import CellBaseline
from .edges import Edges
from .point import IntervalRows, Point
from .terms import cumhaz_of

#: Every limit refits the rows several times: this bounds the values times the rows, counting at
#: least ``LEAST_ROWS``, and a frailty's rows ``FRAILTY_COST`` times.
MAX_WORK, LEAST_ROWS, FRAILTY_COST = 5_000_000, 2000, 25
_TOLERANCE = 1e-6


def most_limits(rows: int, has_frailty: bool) -> int:
    """Return for how many values limits may be asked at once."""
    cost = max(rows, LEAST_ROWS) * (FRAILTY_COST if has_frailty else 1)
    return max(MAX_WORK // cost, 4)


@dataclass(frozen=True)
class Sandwich:
    """What a variance that allows for clusters needs, beyond the fit."""

    units: Array  # by row
    dfbeta: Array  # (working parameters, units)
    inflation: Array | float = 1.0

    def influence(self, point: Point, by_level: Array, by_params: Array) -> Array:
        """Return each unit's on sums of the levels, and of the parameters as the levels follow."""
        direct = sum_by(self.units, point.along(point.solve(by_level)), self.dfbeta.shape[1])
        return direct * self.inflation + by_params @ self.dfbeta


def model_variance(point: Point, by_level: Array, by_params: Array, covariance: Array) -> Array:
    """Return the variance of the same sums from the information, on the fitted support."""
    direct = np.sum(point.solve(by_level) * by_level, axis=1)
    return direct + np.sum(by_params @ covariance * by_params, axis=1)


class CurveLimits:
    """The limits of the cumulative hazard of any row at one time, in one stratum."""

    def __init__(
        self,
        fit: Point,
        basis: Array,
        covariance: Array,
        sandwich: Sandwich | None,
        stratum: int,
        time: float,
    ) -> None:
        self.fit, self.basis, self.covariance, self.sandwich = fit, basis, covariance, sandwich
        old = fit.data
        # A limit may need mass just before or after this time, where the estimate can have none.
        edges = Edges.of(old.rows, (stratum, time))
        self.data = IntervalRows(old.rows, edges, old.link, old.frailty is not None)
        right, at = edges.right[~edges.is_last], tie_upper_limit(np.array([time]))
        self.edge = int(search_within(edges.strata, right, np.array([stratum]), at)[0]) - 1
        base = CellBaseline.of(fit)
        is_finite, cells = np.isfinite(base.levels), base.by_stratum
        ended = search_within(base.strata, base.right, edges.strata, tie_upper_limit(right)) - 1
        # The new edge can precede or follow all the mass, and then its estimate is infinite.
        beyond = (ended >= cells.stops[edges.strata] - 1) * 1 - (ended < cells.starts[edges.strata])
        self.beyond, self.has_level = int(beyond[self.edge]), cells.sizes[stratum] > 1
        nearest = np.clip(ended, cells.starts[edges.strata], cells.stops[edges.strata] - 2)
        runs = (np.cumsum(is_finite) - 1)[np.maximum(nearest, 0)]
        self.run = int(runs[self.edge])
        levels = np.append(fit.levels[fit.runs.starts], 0.0)[
            np.where(cells.sizes[edges.strata] > 1, runs, -1)
        ]
        self.levels = levels + 0.5 * beyond

    def _cumhaz(self, level: float, params: Array, exog: Array, offset: float) -> float:
        plain = cumhaz_of(self.data.link, np.array([level + exog @ params[: len(exog)] + offset]))
        theta = 0.0 if self.data.frailty is None else params[-1]
        return float(plain[0] * log1p_ratio(theta * plain)[0][0])

    def _gradient(self, level: float, params: Array, exog: Array, offset: float) -> Array:
        """Return the changes of the level that match a unit of each parameter."""
        if self.data.frailty is None:
            return exog
        plain = np.exp(np.array([level + exog @ params[:-1] + offset]))
        scaled = params[-1] * plain
        return np.append(exog, plain * log1p_ratio(scaled)[1] * (1 + scaled))

    def _variances(self, gradient: Array) -> tuple[float, float]:
        """Return the nearest finite level's model-based variance, and the clusters' factor."""
        fit = self.fit
        if not self.has_level:
            return 1 / fit.data.weights.mean(), 1.0
        by_level = 1.0 * (np.arange(fit.runs.count) == self.run)[None]
        by_params = gradient[None] - fit.slopes[:, self.run]
        variance = float(model_variance(fit, by_level, by_params, self.covariance)[0])
        if self.sandwich is None:
            return variance, 1.0
        return variance, float(
            np.sum(self.sandwich.influence(fit, by_level, by_params) ** 2)
        ) / variance

    @np.errstate(all="ignore")
    def of(self, exog: Array, offset: float, critical: float) -> tuple[float, float]:
        """Return the lower and upper limit for a row as reported; NaN if the search fails."""
        data, p = self.data, len(exog)
        exog = (exog - data.centre) * np.diag(data.space.matrix)[:p]
        offset -= data.offset_centre
        gradient = self._gradient(self.levels[self.edge], self.fit.params, exog, offset)
        variance, ratio = self._variances(gradient)
        root = critical * ratio**0.5
        if not (np.isfinite(root + variance) and root > 0):
            return np.nan, np.nan
        lower, upper = (
            self._limit(side, root, root / variance**0.5, exog, offset) for side in (-1, 1)
        )
        return lower, upper

    def _limit(
        self, side: int, root: float, multiplier: float, exog: Array, offset: float
    ) -> float:
        """Find the multiplier at whose maximum the root of the deviance is ``root``, by secants."""
        edges, edge, extreme = self.data.edges, self.edge, np.inf if side > 0 else 0.0
        # With no row known to fail before the time, or to outlive it, nothing bounds that side.
        own = Segments.of_runs(edges.strata)
        stop = own.starts[own.owner[edge]] if side < 0 else own.stops[own.owner[edge]] - 1
        ends, step = edges.high if side < 0 else edges.low, np.array([edge, stop])
        if not ((ends >= step.min()) & (ends <= step.max())).any():
            return extreme
        levels, params, low, high, last = self.levels, self.fit.params, 0.0, np.inf, (0.0, 0.0)
        for _ in range(60):
            gradient = self._gradient(levels[edge], params, exog, offset)
            point = attempt(self.data, levels, params, (edge, side * multiplier, gradient))
            if point is None:
                break
            point, converged = ascend(point, self.basis, 40, 1e-15)
            reached = np.sqrt(max(2 * (self.fit.value - point.value), 0.0))
            if converged:
                levels, params = point.levels, point.params
                if abs(reached - root) < _TOLERANCE * root:
                    return self._cumhaz(levels[edge], params, exog, offset)
            low, high = (multiplier, high) if converged and reached < root else (low, multiplier)
            proposal = multiplier + (root - reached) * np.divide(
                multiplier - last[0], reached - last[1]
            )
            last = (multiplier, reached) if converged else last
            if not (converged and low < proposal < min(high, 4 * multiplier)):
                proposal = min((low + high) / 2, 4 * multiplier)
            multiplier = proposal
        return np.nan
