"""Posteriors for the frailty distributions that, unlike the gamma, are not conjugate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, chunks
from ...effects import ConditionalCurve, EffectDistribution, GridEffects
from ...segments import Segments
from ..quadrature import FOR_POSTERIOR, find_grids
from .distribution import FrailtyDistribution

_TERMS_AT_ONCE = 1 << 16
_GRIDS_AT_ONCE = 1 << 11


class TransformDistribution(FrailtyDistribution):
    """Curves and the moments of u come from ``terms``; those of log u come from a grid."""

    def posterior(self, events: Array, total: Array, theta: float) -> EffectDistribution:
        return TransformEffects(self, events, total, float(theta))

    def frailty_moments(self, events: Array, total: Array, theta: float) -> tuple[Array, Array]:
        """Return the posterior mean and variance of u."""
        terms = self.terms(events, total, theta)
        return -terms.d_h, terms.d_hh

    @np.errstate(all="ignore")
    def marginal_cumhaz(
        self, events: Array, total: Array, theta: float, further: Array
    ) -> tuple[Array, Array]:
        """Return f(d, H) - f(d, H + further), and the posterior mean of u at H + further."""
        out = np.empty((2, len(events)))
        for some, _ in Segments(events + 1).blocks(_TERMS_AT_ONCE):
            added = np.minimum(further[some], 1e300)
            before = self.terms(events[some], total[some], theta)
            after = self.terms(events[some], total[some] + added, theta)
            # For a small increment the difference cancels. The corrected trapezoid rule on its
            # derivative is accurate so long as the posterior has barely changed.
            change = after.d_hh - before.d_hh
            early = added * (added * change / 12 - (before.d_h + after.d_h) / 2)
            is_small = (np.abs(change) <= 1e-3 * before.d_hh) & (added * before.d_hh <= 1e-3)
            out[0, some] = np.where(is_small, early, np.maximum(before.value - after.value, 0))
            out[1, some] = -after.d_h
        return np.where(further == np.inf, np.inf, out[0]), out[1]

    def shift_moments(self, events: Array, total: Array, theta: float) -> tuple[Array, Array]:
        """Return the posterior mean and variance of log u."""
        moments = np.hstack([grid.shift_moments() for grid in self._grids(events, total, theta)])
        return moments[0], moments[1]

    def shift_quantile(
        self, events: Array, total: Array, theta: float, probability: float
    ) -> Array:
        """Return a posterior quantile of log u."""
        return np.hstack(
            [grid.shift_quantile(probability) for grid in self._grids(events, total, theta)]
        )

    def _grids(self, events: Array, total: Array, theta: float) -> Iterator[GridEffects]:
        for some in chunks(len(events), 1, _GRIDS_AT_ONCE):
            yield self._grid(events[some], total[some], np.sqrt(theta))

    @np.errstate(all="ignore")
    def _grid(self, events: Array, total: Array, scale: float) -> GridEffects:
        density, log_total = self.density, np.log(total)
        assert density is not None

        def integrand(z: Array, own: Array | slice = slice(None)) -> tuple[Array, Array, Array]:
            value, first, second = density.log_density(z, scale)
            expected = np.exp(log_total[own] + scale * z)
            return (
                value + events[own] * scale * z - expected,
                first + scale * (events[own] - expected),
                second - scale * scale * expected,
            )

        low, high, step = find_grids(integrand, len(events), FOR_POSTERIOR.fall, 1.1)
        # Quantiles interpolate between the nodes, which takes twice as many as integrating.
        step = np.minimum(step, np.divide(0.35, scale)) / 2
        nodes = Segments(np.ceil((high - low) / step).astype(np.intp) + 1)
        z = nodes.repeat(low) + nodes.rank * nodes.repeat((high - low) / (nodes.sizes - 1))
        masses = nodes.softmax(integrand(z, nodes.owner)[0])[1]
        return GridEffects(scale * low, scale * high, nodes.sizes, masses)


@dataclass(frozen=True)
class TransformEffects(EffectDistribution):
    """exp(w) has a frailty distribution, weighted by the likelihood of a cluster's events.

    Its Laplace transform at s is exp(f(d, H + s) - f(d, H)), which gives curves exactly.
    """

    frailty: TransformDistribution
    events: Array
    total: Array
    theta: float

    def average(self, clusters: Array, curve: ConditionalCurve) -> tuple[Array, Array]:
        cumhaz, hazard = curve(np.arange(len(clusters)), np.zeros(len(clusters)))
        events, total = self.events[clusters], self.total[clusters]
        averaged, mean = self.frailty.marginal_cumhaz(events, total, self.theta, cumhaz)
        return averaged, hazard * mean

    @cached_property
    def _shift_moments(self) -> tuple[Array, Array]:
        return self.frailty.shift_moments(self.events, self.total, self.theta)

    def shift_moments(self) -> tuple[Array, Array]:
        return self._shift_moments

    def frailty_moments(self) -> tuple[Array, Array]:
        return self.frailty.frailty_moments(self.events, self.total, self.theta)

    def shift_quantile(self, probability: float) -> Array:
        return self.frailty.shift_quantile(self.events, self.total, self.theta, probability)
