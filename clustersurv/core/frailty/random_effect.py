"""Any family with a random intercept, integrated out by the shared quadrature."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, weighted_gram
from ..effects import GridEffects, joined_grids
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.scaling import level_coefficients, standardise
from ..parametric.family import Family
from ..rows import Rows
from ..segments import Segments, group_rows, unsort
from .densities import Density
from .quadrature import FOR_POSTERIOR, ClusterIntegral, Piece, Unresolved

# A variance this small, against the squared resolution of the largest cluster, is nearly zero.
_TINY_VARIANCE = 3e-3


class ClusterDerivatives(NamedTuple):
    """By the coefficients, the ancillary parameters and the effect's scale, in that order."""

    values: Array  # (clusters,)
    scores: Array  # (k, clusters)
    hessian: Array  # summed over clusters, with weights
    d_eta: Array  # (rows,): the posterior mean of each row's derivative by its predictor


@np.errstate(all="ignore")
def differentiate(
    integral: ClusterIntegral,
    eta: Array,
    exog: Array,
    ancillary: Array,
    scale: float,
    weights: Array,
) -> ClusterDerivatives:
    """Differentiate each cluster's log integral by Louis's identities.

    The score is the posterior mean of the score given z. The Hessian is the posterior mean of the
    Hessian given z, plus the posterior covariance of the score.
    """
    k, count = len(exog) + len(ancillary) + 1, integral.segments.count
    found = ClusterDerivatives(
        np.empty(count), np.empty((k, count)), np.zeros((k, k)), np.empty(len(eta))
    )
    for batch in integral.batches(eta, ancillary, scale):
        z, posterior = batch.z, batch.posterior
        mass = posterior * weights[batch.clusters, None]
        scores = np.zeros((k, *z.shape))
        scores[-1], prior_second = integral.density.scale_derivatives(z, scale)
        found.hessian[-1, -1] += np.vdot(mass, prior_second)
        for piece in batch.pieces:
            own, rows, segments, terms = piece
            columns = exog.take(rows, axis=1)
            sums = segments.sum_rows(terms.d_eta, np.vstack([columns, np.ones(len(rows))]))
            scores[: len(exog), own] += sums[:-1]
            for index, part in enumerate(terms.d_ancillary, len(exog)):
                scores[index, own] += segments.sum_rows(part)
            scores[-1, own] += z[own] * sums[-1]
            found.hessian[:] += _mean_hessian(piece, columns, z[own], mass[own])
            by_row = np.repeat(posterior[own], segments.sizes, axis=0)
            found.d_eta[rows] = np.einsum("nq,nq->n", by_row, terms.d_eta)
        mean = np.einsum("kgq,gq->kg", scores, posterior)
        scores -= mean[:, :, None]
        found.hessian[:] += weighted_gram(scores.reshape(k, -1), mass.ravel())
        found.values[batch.clusters] = batch.log_integral
        found.scores[:, batch.clusters] = mean
    return found


def _mean_hessian(piece: Piece, columns: Array, z: Array, mass: Array) -> Array:
    """Average the Hessian given z. The scale is the coefficient of z in every row's predictor."""
    terms, sizes, p = piece.terms, piece.segments.sizes, len(columns)
    by_row, by_row_z = np.repeat(mass, sizes, axis=0), np.repeat(mass * z, sizes, axis=0)
    k = p + len(terms.d_ancillary) + 1
    hessian = np.zeros((k, k))
    hessian[:p, :p] = weighted_gram(columns, np.einsum("nq,nq->n", by_row, terms.d_eta2))
    hessian[p:-1, :p] = np.einsum("nq,mnq->mn", by_row, terms.d_eta_ancillary) @ columns.T
    hessian[p:-1, p:-1] = terms.curvature(by_row)
    hessian[-1, :p] = columns @ np.einsum("nq,nq->n", by_row_z, terms.d_eta2)
    hessian[-1, p:-1] = np.einsum("nq,mnq->m", by_row_z, terms.d_eta_ancillary)
    hessian[-1, -1] = np.vdot(mass * z * z, piece.segments.sum_rows(terms.d_eta2))
    return np.tril(hessian) + np.tril(hessian, -1).T


@np.errstate(all="ignore")
def grid_effects(
    integral: ClusterIntegral, eta: Array, ancillary: Array, scale: float
) -> GridEffects:
    """Return each cluster's posterior on its grid."""
    batches = integral.batches(eta, ancillary, scale, FOR_POSTERIOR)
    return GridEffects(
        *joined_grids([(b.clusters, scale * b.z[:, [0, -1]], b.posterior) for b in batches])
    )


def prior_effects(family: Family, density: Density, ancillary: Array, scale: float) -> GridEffects:
    """Return the distribution of a new cluster's effect: the posterior of a row censored at 0."""
    empty = Rows(np.zeros(1), np.zeros(1, dtype=bool), np.zeros((0, 1)), upper=np.full(1, np.inf))
    integral = ClusterIntegral(empty, Segments(np.ones(1, dtype=np.intp)), family, density)
    return grid_effects(integral, np.zeros(1), ancillary, scale)


class RandomEffect(Likelihood):
    """The members of a cluster are independent given an effect that shifts all their predictors.

    With ``as_variance`` the last parameter is the square of the effect's scale, as a frailty's
    theta is. Otherwise the scale itself follows the coefficients, as ``sigma_cluster`` does.
    """

    def __init__(
        self,
        rows: Rows,
        family: Family,
        density: Density,
        as_variance: bool,
        integral: type[ClusterIntegral] = ClusterIntegral,
    ) -> None:
        self.order, segments = group_rows(rows.clusters)
        self.rows, self.family = rows.take(self.order), family.rescaled(rows)
        self.as_variance = as_variance
        self.weights = self.rows.case_weights[segments.starts]
        self.integral = integral(self.rows, segments, self.family, density)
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

    def on(self, rows: Rows) -> RandomEffect:
        """Return the likelihood of rows made from ``self.rows``, with the same parameters."""
        other, segments = copy(self), Segments.of_runs(rows.clusters)
        other.rows, other.weights = rows, rows.case_weights[segments.starts]
        other.integral = type(self.integral)(rows, segments, self.family, self.integral.density)
        return other

    def _split(self, params: Array) -> tuple[Array, Array, float]:
        params, p = unsort(params, self._reported), self.space.n_coefficients
        eta = params[:p] @ self.rows.exog
        if self.rows.offset is not None:
            eta += self.rows.offset
        # A numpy scalar overflows to infinity where a Python float would raise.
        return eta, params[p:-1], np.sqrt(params[-1]) if self.as_variance else params[-1]

    def start(self) -> Array:
        level, ancillary = self.family.start(self.rows)
        beta = level_coefficients(self.rows.exog, self.space, self.rows.constant, level)
        if self.as_variance:
            return np.concatenate([beta, ancillary, [0.5]])
        spread = ancillary.mean() if len(ancillary) else 1.0
        return np.concatenate([beta, [0.6 * spread], 0.8 * ancillary])

    @np.errstate(all="ignore")
    def derivatives(self, params: Array) -> ClusterDerivatives:
        """Differentiate by the parameters in their own order. Rows are sorted by cluster."""
        eta, ancillary, scale = self._split(params)
        found = self._differentiate(eta, ancillary, scale)
        resolution = self.family.resolution(ancillary)
        tiny = _TINY_VARIANCE * resolution**2 / self.integral.segments.sizes.max()
        if self.as_variance and scale**2 < tiny:
            # The chain rule divides by the scale, which loses all precision here. Extrapolate the
            # derivatives by the variance along a parabola through 1, 2 and 3 times `tiny`.
            near = [self._differentiate(eta, ancillary, np.sqrt(j * tiny)) for j in (1, 2, 3)]
            u = scale**2 / tiny
            shares = np.array([(u - 2) * (u - 3) / 2, (u - 1) * (3 - u), (u - 1) * (u - 2) / 2])
            found.scores[-1] = shares @ [each.scores[-1] for each in near]
            found.hessian[-1] = found.hessian[:, -1] = shares @ [each.hessian[-1] for each in near]
        hessian = found.hessian[np.ix_(self._reported, self._reported)]
        return found._replace(scores=found.scores[self._reported], hessian=hessian)

    def _differentiate(self, eta: Array, ancillary: Array, scale: float) -> ClusterDerivatives:
        found = differentiate(self.integral, eta, self.rows.exog, ancillary, scale, self.weights)
        if self.as_variance and scale > 0:
            found.hessian[-1, -1] -= found.scores[-1] @ self.weights / scale
            found.scores[-1] /= 2 * scale
            found.hessian[-1] /= 2 * scale
            found.hessian[:, -1] /= 2 * scale
        return found

    def evaluate(self, params: Array) -> Evaluation:
        try:
            found = self.derivatives(params)
        except Unresolved:
            return Evaluation.impossible(len(params))
        value = float(found.values @ self.weights)
        return Evaluation(value, found.scores @ self.weights, found.hessian)

    def scores(self, params: Array) -> Array:
        try:
            return self.derivatives(params).scores * self.weights
        except Unresolved:
            return np.full((len(params), len(self.weights)), np.nan)

    def posterior(self, params: Array) -> GridEffects:
        return grid_effects(self.integral, *self._split(params))

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        index = self.space.variance
        return bool((at_zero.gradient if self.as_variance else np.diag(at_zero.hessian))[index] > 0)
