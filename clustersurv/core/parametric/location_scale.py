"""Accelerated failure times as a row likelihood, built once from any error distribution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..optimise.likelihood import ParameterSpace
from ..rows import Rows
from .error_distributions.distribution import ErrorDistribution, LogFunction, affine_derivatives
from .family import Family, RowFunction, RowTerms, StratumParameters


class LocationScale(Family):
    """log T = eta + sigma W, or T = eta + sigma W on the whole line if there is a ``unit``.

    With ``n_strata`` > 1 each stratum has its own sigma. ``fixed_scale`` sets sigma to one.
    Times on the whole line are divided by ``unit``, and a lower end of zero is minus infinity.
    """

    def __init__(
        self,
        errors: ErrorDistribution,
        n_strata: int = 1,
        fixed_scale: bool = False,
        unit: float | None = None,
    ) -> None:
        self.errors, self.n_strata = errors, n_strata
        self.fixed_scale, self.unit = fixed_scale, unit
        self.positive = np.ones(0 if fixed_scale else n_strata, dtype=bool)

    def rescaled(self, rows: Rows) -> LocationScale:
        if self.unit is None:
            return self
        unit = float(rows.point_times().mean())
        return LocationScale(self.errors, self.n_strata, self.fixed_scale, unit)

    def space(self, coefficients: ParameterSpace, rows: Rows) -> ParameterSpace:
        space = coefficients.extended(self.positive)
        return space if self.unit is None else replace(space, matrix=space.matrix * self.unit)

    def _response(self, times: Array) -> Array:
        return np.log(times) if self.unit is None else times / self.unit

    def _log_jacobian(self, times: Array) -> Array:
        return -np.log(times if self.unit is None else np.full(len(times), self.unit))

    def _scale(self, ancillary: Array, own: StratumParameters) -> Array:
        return np.ones(1) if self.fixed_scale else own.of_rows(ancillary)[0]

    def start(self, rows: Rows) -> tuple[float, Array]:
        times = rows.point_times()
        y = self._response(times[times > 0])
        if rows.offset is not None:
            y = y - rows.offset[times > 0]
        scale = 1.0 if self.fixed_scale else max(y.std() / self.errors.sd, 0.01)
        # The extreme-value estimate, which allows for censoring and keeps every exp(z) moderate.
        top = y.max()
        level = top + scale * np.log(np.exp((y - top) / scale).sum() / max(rows.status.sum(), 1))
        if self.errors.mean == 0:
            level = y.mean() + scale * np.log(len(y) / max(rows.status.sum(), 1))
        return float(level), np.full(len(self.positive), scale)

    def resolution(self, ancillary: Array) -> float:
        return self.errors.resolution * (1.0 if self.fixed_scale else float(ancillary.min()))

    def bind(self, rows: Rows) -> RowFunction:
        own = StratumParameters(rows.strata, self.n_strata)
        errors, time, exact = self.errors, rows.time, rows.exact
        upper = time if rows.upper is None else rows.upper
        censored = ~rows.status & (time > 0)
        pieces: list[tuple[Array, Array, LogFunction]]
        pieces = [(exact, time, errors.log_density), (censored, time, errors.log_survival)]
        if either := errors.log_observed(exact[exact | censored]):
            pieces = [(exact | censored, time, either)]
        pieces.append((rows.bounded & (time == 0), upper, errors.log_failure))
        points = [self._piece(*piece) for piece in pieces if piece[0].any()]
        inside = np.flatnonzero(rows.bounded & (time > 0))
        lower, gap = self._response(time[inside])[:, None], (upper - time)[inside, None]
        width = np.log1p(gap / time[inside, None]) if self.unit is None else gap / self.unit
        late = None
        if rows.entry is not None:
            late = self._piece(rows.entry > 0, rows.entry, errors.log_survival)
        is_exact = exact[:, None].astype(float)
        jacobian = is_exact * self._log_jacobian(np.where(time > 0, time, 1.0))[:, None]

        def terms(eta: Array, ancillary: Array) -> RowTerms:
            rate = 1 / self._scale(ancillary, own)[:, None]

            def rate_of(some: Array) -> Array:
                return rate if len(rate) == 1 else rate[some]

            def of_piece(some: Array, y: Array, function: LogFunction) -> Array:
                z = (y - (eta if len(some) == len(eta) else eta.take(some, 0))) * rate_of(some)
                return affine_derivatives(z, function(z))

            if points and len(points[0][0]) == len(eta):
                stack = of_piece(*points[0])
            else:
                stack = np.zeros((6, *eta.shape))
                for piece in points:
                    stack[:, piece[0]] = of_piece(*piece)
            if len(inside):
                z = (lower - eta[inside]) * rate_of(inside)
                stack[:, inside] = errors.log_interval(z, width * rate_of(inside))
            if late is not None:
                stack[:, late[0]] -= of_piece(*late)
            stack[0] += jacobian + is_exact * np.log(rate)
            stack[2] += is_exact
            return self._by_parameters(stack, rate, own)

        return terms

    def _piece(
        self, mask: Array, times: Array, function: LogFunction
    ) -> tuple[Array, Array, LogFunction]:
        some = np.flatnonzero(mask)
        return some, self._response(times[some])[:, None], function

    def _by_parameters(self, stack: Array, rate: Array, own: StratumParameters) -> RowTerms:
        """Apply the chain rule, with b = -d(eta) / sigma and a = -d(log sigma)."""
        stack[5] += stack[2]
        stack[1:3] *= -rate
        stack[3:] *= rate * rate
        if self.fixed_scale:
            return RowTerms(stack[0], stack[1], stack[3], stack[:0], stack[:0], lambda _: np.eye(0))

        def curvature(weights: Array) -> Array:
            if own.strata is None:
                return np.full((1, 1), np.vdot(weights, stack[5]))
            second = np.einsum("nq,nq->n", weights, stack[5])
            return own.summed(second[None, None], np.ones(len(second)))

        return RowTerms(
            stack[0], stack[1], stack[3], own.spread(stack[2:3]), own.spread(stack[4:5]), curvature
        )

    def curve(
        self, times: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> tuple[Array, Array]:
        scale = self._scale(ancillary, StratumParameters(strata, self.n_strata))
        positive = np.maximum(times, np.finfo(float).tiny)
        value, slope, _ = self.errors.log_survival((self._response(positive) - eta) / scale)
        cumhaz = -value if self.unit is not None else np.where(times > 0, -value, 0.0)
        return cumhaz, -slope / scale * np.exp(self._log_jacobian(positive))

    def quantile(
        self, probabilities: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> Array:
        scale = self._scale(ancillary, StratumParameters(strata, self.n_strata))
        response = eta + scale * self.errors.quantile(probabilities)
        return np.exp(response) if self.unit is None else response * self.unit
