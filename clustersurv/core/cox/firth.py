"""Firth's penalty on the Breslow and Efron partial likelihoods."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_gram
from ..optimise.likelihood import Evaluation
from ..segments import Segments
from .partial import PartialLikelihood
from .risk_set_sums import RiskSetSums


class FirthLikelihood(PartialLikelihood):
    """Adds half the log determinant of the information of all strata, in the reported units.

    Only ``evaluate`` has the penalty: it is no sum over rows, so their scores leave it out.
    """

    def evaluate(self, params: Array) -> Evaluation:
        plain = super().evaluate(params)
        if len(params) == 0 or not plain.finite:
            return plain
        try:
            root = np.linalg.cholesky(-plain.hessian)
        except np.linalg.LinAlgError:
            return Evaluation.impossible(len(params))
        whiten, third, fourth = np.linalg.inv(root), np.zeros(3 * params.shape), 0 * root
        for steps, times in self.at(params).steps.by_band():
            part = _cumulants(_StepLaws(steps, times), whiten @ steps.exog)
            third, fourth = third + part[0], fourth + part[1]
        gradient, hessian = np.trace(third, axis1=1, axis2=2), fourth - (third @ third).sum(axis=0)
        penalty = np.log(np.diag(root) / np.diag(self.space.matrix)).sum()
        return Evaluation(
            plain.value + float(penalty),
            plain.gradient + root @ gradient / 2,
            plain.hessian + root @ hessian @ root.T / 2,
        )

    def unpenalised(self, params: Array) -> Evaluation:
        """Evaluate the partial likelihood itself."""
        return super().evaluate(params)


class _StepLaws:
    """Each step's law of who fails, as sums that need no array of steps by rows."""

    def __init__(self, steps: RiskSetSums, times: Array) -> None:
        self.sets, self.risk, layout = steps.sets, steps.risk, steps.layout
        counts = np.ones(self.sets.count, dtype=np.intp)
        counts[layout.tied] = layout.tied_steps.sizes
        self.of_time = Segments(counts)
        self.fraction = self.of_time.rank / self.of_time.repeat(counts)
        self.mass = self.of_time.repeat(layout.mass * times / counts)
        self.denominator = self._by_step(steps.total, steps.failing)

    def _by_step(self, at_risk: Array, failing: Array) -> Array:
        if self.of_time.length == self.sets.count:
            return at_risk
        return self.of_time.repeat(at_risk) - self.fraction * self.of_time.repeat(failing)

    def means(self, columns: Array, factor: Array | float = 1.0) -> Array:
        """Return the mean of each column times ``factor``, at each step: (k, steps)."""
        sums = self.sets.weighted_sums(columns, self.risk * factor)
        return self._by_step(*sums) / self.denominator

    def shared(self, per_step: Array | float) -> Array:
        """Share out each step's mass times ``per_step`` among the rows, by their chances."""
        rate = self.mass * per_step / self.denominator
        total = self.sets.accumulate(self.of_time.sum(rate))
        efron_correction = self.of_time.sum(rate * self.fraction)
        total[: self.sets.n_events] -= self.sets.at_own_time(efron_correction)
        return total * self.risk


def _cumulants(laws: _StepLaws, z: Array) -> tuple[Array, Array]:
    """Sum the steps' third cumulants, and their fourth ones traced over two indices.

    If the covariates z make the information I the identity, these give the derivatives of
    log det I. They are built one covariate at a time, which keeps arrays the size of the design.
    """
    p, mass = len(z), laws.mass
    mean, expected = laws.means(z), laws.shared(1.0)
    square = np.einsum("an,an->n", z, z)
    mean_square = laws.means(square[None])[0]
    # With g the centred squared distance from a step's mean: its mean times z, and its row sums.
    skew = laws.means(z, square) - mean * mean_square
    spread = square * expected + laws.shared(2 * np.einsum("as,as->s", mean, mean) - mean_square)
    third, fourth = np.empty((p, p, p)), np.zeros((p, p))
    for a in range(p):
        covariance = laws.means(z, z[a]) - mean * mean[a]
        pull = laws.shared(mean[a])
        cross = (covariance * mass) @ mean.T
        third[a] = weighted_gram(z, z[a] * expected - pull) - cross - cross.T
        fourth -= 2 * weighted_gram(covariance, mass)
        skew -= 2 * covariance * mean[a]
        spread -= 2 * z[a] * pull
    cross = (skew * mass) @ mean.T
    return third, fourth + weighted_gram(z, spread) - cross - cross.T
