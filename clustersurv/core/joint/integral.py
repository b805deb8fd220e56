"""The integral over a frailty u that multiplies one hazard by u, and another by u**alpha.

A subject with d recurrences, D deaths and cumulative hazards H and G adds the log f of the mean
of exp((d + alpha D) w - H exp(w) - G exp(alpha w)), over w = log u. Subjects that need similar
grids share one, so that their log integrands are one matrix product, and their moments another.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..effects import EffectDistribution, GridEffects, joined_grids
from ..frailty.densities import Density
from ..frailty.quadrature import (
    FOR_INTEGRAL,
    FOR_POSTERIOR,
    GridLimits,
    Unresolved,
    are_resolved,
    find_grids,
)
from ..segments import group_rows

#: The widest step in w, and in alpha w.
_RESOLUTION = 0.3
#: Caps alpha w, where exp of it would overflow and the integrand is zero.
_MOST_EXPONENT = 150.0
_PAIRS = np.triu_indices(5)


class JointTerms(NamedTuple):
    """f, and its derivatives by H, G, theta and alpha."""

    value: Array  # (subjects,)
    gradient: Array  # (4, subjects)
    hessian: Array  # (4, 4, subjects)


@dataclass(frozen=True)
class JointEffects(GridEffects):
    """The distribution of each subject's w. A row's curve is that of death, which has alpha w."""

    alpha: float

    def of_rows(
        self, clusters: Array | None, columns: Array | None
    ) -> tuple[EffectDistribution, Array | None]:
        ends = self.alpha * self.lowest, self.alpha * self.highest
        return GridEffects(*ends, self.sizes, self.masses), clusters


class _Batch(NamedTuple):
    subjects: Array
    w: Array  # (nodes,)
    log_integral: Array
    posterior: Array  # (subjects, nodes)


@dataclass(frozen=True)
class JointIntegral:
    """The subjects' counts and cumulative hazards, each (2, subjects), at given parameters."""

    density: Density
    counts: Array
    totals: Array
    theta: float
    alpha: float

    def _grids(self, limits: GridLimits) -> Array:
        """Return each subject's lowest node, highest node and widest step."""
        scale, alpha, (h, g) = np.sqrt(self.theta), self.alpha, self.totals
        linear = self.counts[0] + alpha * self.counts[1]

        def integrand(z: Array) -> tuple[Array, Array, Array]:
            w, (value, first, second) = scale * z, self.density.log_density(z, scale)
            one, other = h * np.exp(w), g * np.exp(np.minimum(alpha * w, _MOST_EXPONENT))
            return (
                value + linear * w - one - other,
                first + scale * (linear - one - alpha * other),
                second - self.theta * (one + alpha**2 * other),
            )

        low, high, step = scale * find_grids(integrand, len(h), limits.fall, 1.5)
        step = np.minimum(step, _RESOLUTION / max(1.0, abs(alpha))) / limits.fineness
        return np.array([low, high, step])

    def _batches(self, limits: GridLimits) -> Iterator[_Batch]:
        low, high, step = self._grids(limits)
        if not np.isfinite(low + high + np.log(step)).all():
            raise Unresolved
        kinds = np.floor(2 * np.log2(step / step.min())) * 64 + np.floor(np.log2(high - low) % 64)
        order, runs = group_rows(kinds.astype(np.intp))
        for alike in np.split(order, runs.stops[:-1]):
            lowest, highest = low[alike].min(), high[alike].max()
            count = (highest - lowest) / step[alike].min() + 2
            for some in chunks(len(alike), int(min(count, 1e9)), 1 << 17):
                yield self._checked(alike[some], lowest, highest, count, limits)

    def _checked(
        self, subjects: Array, low: float, high: float, count: float, limits: GridLimits
    ) -> _Batch:
        """Integrate, halving the step until the rule agrees with that on every other node."""
        linear = self.counts[0, subjects] + self.alpha * self.counts[1, subjects]
        own = np.column_stack([linear, self.totals[:, subjects].T, np.ones(len(subjects))])
        scale = np.sqrt(self.theta)
        while count <= limits.most_nodes:
            w = np.linspace(low, high, int(count))
            prior = self.density.log_density(w / scale, scale)[0] - np.log(scale)
            logs = own @ np.array([w, *-self._powers(w), prior])
            top = logs.max(axis=1, keepdims=True)
            heights = np.exp(np.maximum(logs - top, -300.0, out=logs), out=logs)
            total = heights.sum(axis=1, keepdims=True)
            heights /= total
            if are_resolved(heights).all():
                return _Batch(subjects, w, (top + np.log(total * (w[1] - w[0])))[:, 0], heights)
            count *= 2
        raise Unresolved

    def _powers(self, w: Array) -> Array:
        return np.exp(np.minimum([w, self.alpha * w], _MOST_EXPONENT))

    def terms(self) -> JointTerms:
        """Differentiate by posterior means and covariances.

        Both densities are exp(c(theta) - r(w) / theta), so the score of theta is linear in r.
        """
        if self.theta == 0:
            return self._without_frailty()
        n, scale, zero = self.totals.shape[1], np.sqrt(self.theta), np.zeros(1)
        at_zero, value, moments = (
            self.density.log_density(zero, scale)[0],
            np.empty(n),
            np.empty((20, n)),
        )
        for subjects, w, value[subjects], posterior in self._batches(FOR_INTEGRAL):
            u, powered = self._powers(w)
            r = (at_zero - self.density.log_density(w / scale, scale)[0]) / self.theta
            functions = np.array([-u, -powered, r, w, w * powered])
            products = functions[_PAIRS[0]] * functions[_PAIRS[1]]
            moments[:, subjects] = (posterior @ np.vstack([functions, products]).T).T
        mean, second = moments[:5], np.empty((5, 5, n))
        second[_PAIRS] = second[_PAIRS[::-1]] = moments[5:]
        covariance, deaths, g = second - mean[:, None] * mean, self.counts[1], self.totals[1]
        covariance[3] = deaths * covariance[3] - g * covariance[4]
        covariance[:, 3] = deaths * covariance[:, 3] - g * covariance[:, 4]
        slope, curvature = self.density.constant_derivatives(self.theta)
        gradient = np.array([*mean[:2], mean[2] + slope, deaths * mean[3] - g * mean[4]])
        hessian = covariance[:4, :4]
        hessian[1, 3] -= mean[4]
        hessian[3, 1] = hessian[1, 3]
        hessian[2, 2] += curvature - 2 * mean[2] / self.theta
        hessian[3, 3] -= g * second[3, 4]
        return JointTerms(value, gradient, hessian)

    def _without_frailty(self) -> JointTerms:
        """At theta = 0. Second derivatives by theta are not needed there, and are left at zero."""
        n, residuals = self.totals.shape[1], self.counts - self.totals
        score, curvature = [1, self.alpha] @ residuals, [1, self.alpha**2] @ self.totals
        # The mean of w is theta / 2 times the log density's third derivative, to first order.
        skew = np.diff(self.density.log_density(np.array([-1e-4, 1e-4]), 1.0)[2])[0] / 2e-4
        by_theta = (score**2 - curvature + skew * score) / 2
        gradient = np.array([-np.ones(n), -np.ones(n), by_theta, np.zeros(n)])
        return JointTerms(-self.totals.sum(axis=0), gradient, np.zeros((4, 4, n)))

    @np.errstate(all="ignore")
    def posterior(self) -> JointEffects:
        """Return the distribution of each subject's w."""
        n = self.totals.shape[1]
        if self.theta == 0:
            return JointEffects(
                np.zeros(n), np.zeros(n), np.full(n, 2), np.full(2 * n, 0.5), self.alpha
            )
        grids = [
            (batch.subjects, np.broadcast_to(batch.w, batch.posterior.shape), batch.posterior)
            for batch in self._batches(FOR_POSTERIOR)
        ]
        return JointEffects(*joined_grids(grids), self.alpha)

    def prior(self) -> JointEffects:
        """Return the distribution of a new subject's w."""
        return replace(self, counts=np.zeros((2, 1)), totals=np.zeros((2, 1))).posterior()
