"""Estimating equations Q' M = 0 for series of times, with M the martingale residuals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, row_blocks
from ..cox.partial import PartialLikelihood
from ..cox.risk_set_sums import RiskSetSums
from ..optimise.likelihood import Likelihood
from ..parametric.baselines import Exponential, Weibull
from ..parametric.hazards import ProportionalHazards
from ..parametric.independent import IndependentRows
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import Segments, group_rows, stable_order, sum_by
from ..small_sample import ClusterInformation, empty_matrices
from . import exponential_processes
from .working_correlation import STRUCTURES, Series


class Weighting(NamedTuple):
    """How Q is made from the design: by the working correlation, or by a process's covariance."""

    corr: str
    kind: str = "correlation"
    rho: float | None = None


class Weights(NamedTuple):
    """Q, of shape (p, rows), with the correlations that it came from."""

    columns: Array
    correlation: Array
    shrinkage: float = 0.0
    rho: float | None = None


class Linearised(NamedTuple):
    """The equations at one point, and minus their derivative with Q held fixed."""

    value: Array
    slope: Array  # not symmetric
    weights: Weights


class Equations(ABC):
    """The equations of one margin. ``independent`` is the likelihood that they become at R = I."""

    independent: Likelihood
    exog: Array

    def __init__(self, rows: Rows, weighting: Weighting) -> None:
        if "occasion" in rows.extras:
            occasions = rows.extras["occasion"].astype(np.int64)
            order = stable_order(rows.clusters * (occasions.max() + 1) + occasions)
            segments, occasions = Segments(np.bincount(rows.clusters)), occasions[order]
        else:
            order, segments = group_rows(rows.clusters)
            occasions = segments.rank
        self.rows, self.weighting = rows.take(order), weighting
        self.series = Series(segments, occasions - occasions.min(), self.rows.weights)
        self.structure = STRUCTURES[weighting.corr](self.series)

    def _weighted(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Multiply each row's values by its subject's case weight."""
        return values if self.rows.weights is None else values * self.rows.weights[rows]

    def _by_correlation(self, residuals: Array) -> Weights:
        r = self.structure.estimate(residuals)
        shrinkage = self.structure.shrinkage(r)
        return Weights(self.structure.solve(r, shrinkage, self.exog), r, shrinkage)

    @abstractmethod
    def linearise(self, params: Array) -> Linearised:
        """Rebuild the weights, and evaluate."""

    @abstractmethod
    def terms(self, params: Array, weights: Weights) -> Array:
        """Return each subject's contribution U_k to the equations: (k, subjects)."""

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        """Return each subject's share of the information: by default, that under independence."""
        return self.independent.cluster_information(params, groups)

    def _largest_change(self, step: Array) -> float:
        return float(np.abs(step @ self.exog).max(initial=0.0))

    def solve(self, start: Array, maxiter: int, tol: float) -> tuple[Array, int, Array | None]:
        """Alternate new weights and Newton steps that move no log hazard by more than one.

        Return the last point, the number of passes, and the last step if it was not below ``tol``.
        """
        params, step = start, np.full(len(start), np.inf)
        positive = self.independent.space.positive
        for iteration in range(maxiter):
            try:
                value, slope = self.linearise(params)[:2]
                step = np.linalg.solve(slope, value)
            except np.linalg.LinAlgError:
                return params, iteration, step
            change = self._largest_change(step)
            if not np.isfinite(change):
                return params, iteration, step
            shrink = max(1.0, change, np.max(-2 * step[positive] / params[positive], initial=0.0))
            params = params + step / shrink
            if change < tol:
                return params, iteration + 1, None
        return params, maxiter, step


class ParametricEquations(Equations):
    """Exponential margins; or Weibull ones, with the further equation sum(d + M log H) = 0."""

    independent: IndependentRows

    def __init__(self, rows: Rows, weighting: Weighting, has_shape: bool) -> None:
        super().__init__(rows, weighting)
        rows, self.has_shape = self.rows, has_shape
        family = ProportionalHazards(Weibull() if has_shape else Exponential())
        self.independent = IndependentRows(rows, family)
        rows = self.rows = self.independent.rows
        self.exog = rows.exog
        # The log exposure at shape one is log time in the unit that the working intercept has.
        log_time = family.rescaled(rows).log_exposure(rows)(np.ones(int(has_shape))).value
        self.gradients = np.vstack([self.exog, log_time]) if has_shape else self.exog
        offset = (0.0 if has_shape else log_time) + (0.0 if rows.offset is None else rows.offset)
        self.offset = np.broadcast_to(offset, len(rows))

    def _hazards(self, params: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the cumulative hazards, and their logs without the offset."""
        own = params @ self.gradients[:, rows]
        return np.exp(own + self.offset[rows]), own

    def _weights(self, cumhaz: Array) -> Weights:
        rows, (process, kind, rho) = self.rows, self.weighting
        if kind == "correlation":
            found = self._by_correlation(rows.status - cumhaz)
            return found._replace(columns=self._weighted(found.columns))
        r = self.structure.estimate(1 - cumhaz)
        rho = exponential_processes.rho_of(process, float(r[0])) if rho is None else rho
        unknown = np.where(rows.status, np.inf, rows.time)
        limit = cumhaz * rows.extras.get("censor_time", unknown) / rows.time
        variance = -np.expm1(-limit)

        def covariances(cells: Array) -> Array:
            own, when = limit[cells], self.series.occasions[cells]
            lag = np.maximum(when[:, None, :] - when[:, :, None], 1)
            upper = exponential_processes.martingale_covariance(
                process, rho, own[:, :, None], own[:, None, :], lag
            )
            upper = np.triu(upper, 1)
            diagonal = variance[cells][:, :, None] * np.eye(cells.shape[1])
            return upper + upper.swapaxes(1, 2) + diagonal

        columns = self.exog * variance if kind == "optimal" else self.exog
        return Weights(self._weighted(self.series.solve(covariances, columns)), r, rho=rho)

    def _row_derivatives(self, params: Array, weights: Weights, rows: Array | slice) -> Array:
        """Return minus the derivative of each row's contribution by its log cumulative hazard."""
        cumhaz, log_cumhaz = self._hazards(params, rows)
        derivatives = weights.columns[:, rows] * cumhaz
        if self.has_shape:
            shape = cumhaz * (log_cumhaz + 1) - self.rows.status[rows]
            return np.vstack([derivatives, self._weighted(shape, rows)])
        return derivatives

    def linearise(self, params: Array) -> Linearised:
        cumhaz, log_cumhaz = self._hazards(params)
        weights, residuals = self._weights(cumhaz), self.rows.status - cumhaz
        value = weights.columns @ residuals
        if self.has_shape:
            events = self._weighted(self.rows.status).sum()
            value = np.append(value, events + self._weighted(residuals) @ log_cumhaz)
        slope = sum(
            self._row_derivatives(params, weights, some) @ self.gradients[:, some].T
            for some in row_blocks(len(cumhaz))
        )
        return Linearised(value, slope, weights)

    def terms(self, params: Array, weights: Weights) -> Array:
        cumhaz, log_cumhaz = self._hazards(params)
        residuals = self.rows.status - cumhaz
        total = self.series.segments.sum
        shape = (
            [total(self._weighted(self.rows.status + residuals * log_cumhaz))]
            if self.has_shape
            else []
        )
        return np.array([total(column * residuals) for column in weights.columns] + shape)

    def _largest_change(self, step: Array) -> float:
        return float(np.abs(step @ self.gradients).max(initial=0.0))

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        """Return D' V^-1 D, with D = H dlog(H) and V the working covariance of the residuals."""
        cumhaz, total = self._hazards(params)[0], self.series.segments.sum
        r, scaled = self._weights(cumhaz).correlation, self.gradients * np.sqrt(cumhaz)
        solved = self.structure.solve(r, self.structure.shrinkage(r), self._weighted(scaled))
        matrices = empty_matrices(len(params), self.series.segments.count)
        for row, column in zip(matrices, scaled, strict=True):
            row[:] = total(solved * column)
        if self.has_shape:
            matrices[-1, -1] += total(self._weighted(self.rows.status * 1.0)) / params[-1] ** 2
        return ClusterInformation(matrices).by_unit(groups)

    def leave_one_out(self, params: Array, at: Linearised) -> Array:
        """Return the one-step deletion estimates (A - A_k)^-1 U_k: (parameters, subjects).

        A is ``at.slope`` and A_k is subject k's part of it. NaN if some A - A_k is singular.
        """
        segments = self.series.segments
        terms, out = self.terms(params, at.weights), np.empty((len(params), segments.count))
        for some in row_blocks(segments.count):
            rows, own = segments.select(np.arange(some.start, some.stop))
            derivatives = self._row_derivatives(params, at.weights, rows)
            gradients = self.gradients[:, rows]
            own_slopes = np.array([own.sum(gradients * row) for row in derivatives])
            remaining = np.linalg.solve(at.slope, at.slope - np.moveaxis(own_slopes, -1, 0))
            if (np.abs(np.linalg.det(remaining)) < 1e-9).any():
                return out * np.nan
            right = np.linalg.solve(at.slope, terms[:, some]).T[:, :, None]
            out[:, some] = np.linalg.solve(remaining, right)[:, :, 0].T
        return out


class CoxEquations(Equations):
    """Cai and Prentice's weighted partial score, with Breslow's baseline in each stratum."""

    independent: PartialLikelihood

    def __init__(self, rows: Rows, weighting: Weighting) -> None:
        super().__init__(rows, weighting)
        rows = self.rows
        self.independent = PartialLikelihood(rows, RiskSets.of(rows), "breslow")
        # Without this centring, unbalanced fits would depend on the covariates' origin.
        strata = rows.stratum_codes
        sizes = np.bincount(strata, rows.weights)
        means = sum_by(strata, self._weighted(rows.exog)) / np.where(sizes > 0, sizes, 1)
        self.exog = self.independent.space.matrix.T @ (rows.exog - means[:, strata])

    def _sums(self, params: Array, columns: Array | None = None) -> RiskSetSums:
        partial = self.independent
        exog = partial.exog if columns is None else columns[:, partial.sets.order]
        return RiskSetSums(partial.efron_terms, partial.log_risks(params), exog)

    def linearise(self, params: Array) -> Linearised:
        sums = self._sums(params)
        expected = sums.expected()
        # The risk sets' sums hold the case weights, so here Q is without them.
        own = sums.sets.scatter(expected, len(self.rows))
        residuals = self.rows.status - own / self.rows.case_weights
        weights = self._by_correlation(residuals)
        weighted = self._sums(params, weights.columns)
        between = (weighted.expected_exog / sums.terms.event_totals) @ sums.expected_exog.T
        slope = (weighted.exog * expected) @ sums.exog.T - between
        return Linearised(weights.columns @ self._weighted(residuals), slope, weights)

    def terms(self, params: Array, weights: Weights) -> Array:
        sums = self._sums(params, weights.columns)
        return self.series.segments.sum(sums.sets.scatter(sums.score_residuals(), len(self.rows)))
