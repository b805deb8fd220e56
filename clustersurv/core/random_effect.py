"""Any family with a random intercept, integrated out by the shared quadrature."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Array, weighted_gram
from .densities import Density
from .effects import GridEffects
from .family import Family
from .likelihood import Evaluation, Likelihood
from .quadrature import Batch, ClusterIntegral, Unresolved
from .rows import Rows
from .scaling import level_coefficients, standardise
from .segments import Segments, group_rows, unsort

# Posterior grids serve quantiles and predictions too, which ask more of them than the integral.
_POSTERIOR_FINENESS = 1.5


class Derivatives(NamedTuple):
    """By the coefficients, the ancillary parameters and the effect's scale, in that order."""

    values: Array  # (clusters,)
    scores: Array  # (k, clusters)
    hessian: Array  # summed over clusters, with weights
    d_eta: Array  # (rows,): the posterior mean of each row's derivative by its predictor


def differentiate(
    integral: ClusterIntegral,
    eta: Array,
    exog: Array,
    ancillary: Array,
    scale: float,
    weights: Array,
) -> Derivatives:
    """Apply Louis's identities: given z, take the mean score, and the mean Hessian plus the
    covariance of the score.
    """
    k, count = len(exog) + len(ancillary) + 1, integral.segments.count
    found = Derivatives(np.empty(count), np.empty((k, count)), np.zeros((k, k)), np.empty(len(eta)))
    for batch in integral.batches(eta, ancillary, scale):
        segments, terms, z = batch.segments, batch.terms, batch.z
        columns = exog.take(batch.rows, axis=1)
        prior_first, prior_second = integral.density.scale_derivatives(z, scale)
        scores = np.concatenate(
            [
                segments.sum_rows(terms.d_eta, columns),
                *(segments.sum_rows(part)[None] for part in terms.d_ancillary),
                (z * segments.sum_rows(terms.d_eta) + prior_first)[None],
            ]
        )
        mean = np.einsum("kgq,gq->kg", scores, batch.posterior)
        scores -= mean[:, :, None]
        mass = batch.posterior * weights[batch.clusters, None]
        found.hessian[:] += weighted_gram(scores.reshape(k, -1), mass.ravel())
        found.hessian[:] += _mean_hessian(batch, columns, mass, prior_second)
        found.values[batch.clusters] = batch.log_integral
        found.scores[:, batch.clusters] = mean
        posterior = np.repeat(batch.posterior, segments.sizes, axis=0)
        found.d_eta[batch.rows] = np.einsum("nq,nq->n", posterior, terms.d_eta)
    return found


def _mean_hessian(batch: Batch, columns: Array, mass: Array, prior_second: Array) -> Array:
    """Average the Hessian given z. The scale is the coefficient of z in every row's predictor."""
    terms, sizes, p = batch.terms, batch.segments.sizes, len(columns)
    by_row, by_row_z = np.repeat(mass, sizes, axis=0), np.repeat(mass * batch.z, sizes, axis=0)
    k = p + len(terms.d_ancillary) + 1
    hessian = np.zeros((k, k))
    hessian[:p, :p] = weighted_gram(columns, np.einsum("nq,nq->n", by_row, terms.d_eta2))
    hessian[p:-1, :p] = np.einsum("nq,mnq->mn", by_row, terms.d_eta_ancillary) @ columns.T
    hessian[p:-1, p:-1] = terms.curvature(by_row)
    hessian[-1, :p] = columns @ np.einsum("nq,nq->n", by_row_z, terms.d_eta2)
    hessian[-1, p:-1] = np.einsum("nq,mnq->m", by_row_z, terms.d_eta_ancillary)
    given_z = batch.z**2 * batch.segments.sum_rows(terms.d_eta2) + prior_second
    hessian[-1, -1] = np.sum(mass * given_z)
    return np.tril(hessian) + np.tril(hessian, -1).T


@np.errstate(all="ignore")
def grid_effects(
    integral: ClusterIntegral, eta: Array, ancillary: Array, scale: float
) -> GridEffects:
    """Return each cluster's posterior on its grid."""
    batches = [
        (batch.clusters, batch.z, batch.posterior)
        for batch in integral.batches(eta, ancillary, scale, _POSTERIOR_FINENESS)
    ]
    back = np.argsort(np.concatenate([clusters for clusters, _, _ in batches]))
    sizes = np.concatenate([np.full(len(z), z.shape[1]) for _, z, _ in batches])
    ends = scale * np.concatenate([z[:, [0, -1]] for _, z, _ in batches])[back]
    masses = np.concatenate([posterior.ravel() for _, _, posterior in batches])
    return GridEffects(ends[:, 0], ends[:, 1], sizes[back], masses[Segments(sizes).select(back)[0]])


def prior_effects(family: Family, density: Density, ancillary: Array, scale: float) -> GridEffects:
    """Return the law of a new cluster's effect: the posterior of a row that says nothing."""
    silent = Rows(np.zeros(1), np.zeros(1, dtype=bool), np.zeros((0, 1)), upper=np.full(1, np.inf))
    integral = ClusterIntegral(silent, Segments(np.ones(1, dtype=np.intp)), family, density)
    return grid_effects(integral, np.zeros(1), ancillary, scale)


class RandomEffect(Likelihood):
    """The members of a cluster are independent given an effect that shifts all their predictors.

    With ``as_variance`` the last parameter is the square of the effect's scale, as a frailty's
    theta is. Otherwise the scale itself follows the coefficients, as ``sigma_cluster`` does.
    """

    def __init__(self, rows: Rows, family: Family, density: Density, as_variance: bool) -> None:
        self.order, segments = group_rows(rows.clusters)
        self.rows, self.family = rows.take(self.order), family.rescaled(rows)
        self.as_variance = as_variance
        self.weights = self.rows.case_weights[segments.starts]
        self.integral = ClusterIntegral(self.rows, segments, self.family, density)
        _, coefficients = standardise(self.rows.exog, rows.constant)
        space = self.family.space(coefficients, rows).extended(np.array([True]))
        p, last = space.n_coefficients, space.size - 1
        self._reported = np.arange(space.size) if as_variance else np.r_[:p, last, p:last]
        self.space = replace(
            space,
            matrix=space.matrix[np.ix_(self._reported, self._reported)],
            positive=space.positive[self._reported],
            variance=last if as_variance else p,
        )

    def _split(self, params: Array) -> tuple[Array, Array, float]:
        params, p = unsort(params, self._reported), self.space.n_coefficients
        eta = params[:p] @ self.rows.exog
        if self.rows.offset is not None:
            eta += self.rows.offset
        return eta, params[p:-1], float(np.sqrt(params[-1]) if self.as_variance else params[-1])

    def start(self) -> Array:
        level, ancillary = self.family.start(self.rows)
        beta = level_coefficients(self.rows.exog, self.space, self.rows.constant, level)
        if self.as_variance:
            return np.concatenate([beta, ancillary, [0.5]])
        return np.concatenate([beta, [0.6 * ancillary.mean()], 0.8 * ancillary])

    def derivatives(self, params: Array) -> Derivatives:
        """Differentiate by the parameters in their own order. Rows are sorted by cluster."""
        eta, ancillary, scale = self._split(params)
        found = differentiate(self.integral, eta, self.rows.exog, ancillary, scale, self.weights)
        scores, hessian = found.scores, found.hessian
        if self.as_variance and scale > 0:
            hessian[-1, -1] -= scores[-1] @ self.weights / scale
            scores[-1] /= 2 * scale
            hessian[-1] /= 2 * scale
            hessian[:, -1] /= 2 * scale
        elif self.as_variance:
            # The likelihood is even in the scale, so its curvature is the variance's slope.
            scores[-1] = hessian[-1, -1] / 2 / self.weights.sum()
            hessian[-1] = hessian[:, -1] = 0.0
        order = self._reported
        return found._replace(scores=scores[order], hessian=hessian[np.ix_(order, order)])

    def evaluate(self, params: Array) -> Evaluation:
        try:
            found = self.derivatives(params)
        except Unresolved:
            return Evaluation.impossible(len(params))
        value = float(found.values @ self.weights)
        return Evaluation(value, found.scores @ self.weights, found.hessian)

    def scores(self, params: Array) -> Array:
        return self.derivatives(params).scores * self.weights

    def posterior(self, params: Array) -> GridEffects:
        return grid_effects(self.integral, *self._split(params))

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        index = self.space.variance
        return bool((at_zero.gradient if self.as_variance else np.diag(at_zero.hessian))[index] > 0)
