"""Firth's penalty on the Breslow and Efron partial likelihoods."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_gram
from ..optimise.likelihood import Evaluation
from .partial import PartialLikelihood
from .risk_set_sums import RiskSetSums


class FirthLikelihood(PartialLikelihood):
    """Adds half the log determinant of the information of all strata, in the reported units.

    Only ``evaluate`` has the penalty: it is no sum over rows, so their scores leave it out.
    """

    has_quick_gradient = False

    def evaluate(self, params: Array) -> Evaluation:
        partial = super().evaluate(params)
        if len(params) == 0 or not partial.finite:
            return partial
        try:
            root = np.linalg.cholesky(-partial.hessian)
        except np.linalg.LinAlgError:
            return Evaluation.impossible(len(params))
        whiten, third, fourth = np.linalg.inv(root), np.zeros(3 * params.shape), 0 * root
        for sums, times in self.at(params).sums.by_band():
            part = _cumulants(sums, times, whiten @ sums.exog)
            third, fourth = third + part[0], fourth + part[1]
        gradient, hessian = np.trace(third, axis1=1, axis2=2), fourth - (third @ third).sum(axis=0)
        penalty = np.log(np.diag(root) / np.diag(self.space.matrix)).sum()
        return Evaluation(
            partial.value + float(penalty),
            partial.gradient + root @ gradient / 2,
            partial.hessian + root @ hessian @ root.T / 2,
        )

    def unpenalised(self, params: Array) -> Evaluation:
        """Evaluate the partial likelihood itself."""
        return super().evaluate(params)


def _cumulants(sums: RiskSetSums, times: Array, z: Array) -> tuple[Array, Array]:
    """Sum the third cumulants of z over the terms of ``times``, and the traced fourth ones.

    Each term weights the rows at risk by their risks. If the covariates z make the information I
    the identity, the results, (p, p, p) and (p, p), give the derivatives of log det I. They are
    built one covariate at a time, which keeps arrays the size of the design.
    """
    p, risk, terms = len(z), sums.risk, sums.terms
    weights = terms.term_weights * terms.by_time.repeat(times)
    denominator = terms.expand(sums.total, sums.failing)

    def means(columns: Array, factor: Array | float = 1.0) -> Array:
        """Return each term's mean of each column times ``factor``: (k, terms)."""
        return terms.expand(*sums.sets.weighted_sums(columns, risk * factor)) / denominator

    def integral(values: Array | float) -> Array:
        """Integrate values of the terms against each row's cumulative hazard: (rows,)."""
        return terms.exposure(weights * values / denominator) * risk

    mean, expected = means(z), integral(1.0)
    square = np.einsum("an,an->n", z, z)
    mean_square = means(square[None])[0]
    # With g = |z - mean|**2 less its mean, these become each term's E[g z] and each row's
    # integral of g.
    skew = means(z, square) - mean * mean_square
    distance = square * expected + integral(2 * np.einsum("as,as->s", mean, mean) - mean_square)
    third, fourth = np.empty((p, p, p)), np.zeros((p, p))
    for a in range(p):
        covariance = means(z, z[a]) - mean * mean[a]
        integrated_mean = integral(mean[a])
        cross = (covariance * weights) @ mean.T
        third[a] = weighted_gram(z, z[a] * expected - integrated_mean) - cross - cross.T
        fourth -= 2 * weighted_gram(covariance, weights)
        skew -= 2 * covariance * mean[a]
        distance -= 2 * z[a] * integrated_mean
    cross = (skew * weights) @ mean.T
    return third, fourth + weighted_gram(z, distance) - cross - cross.T
