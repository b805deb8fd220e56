"""What the joint likelihoods share: their parameters, the chain rule, and the search."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..frailty.densities import Density
from ..optimise.constraints import Subspace
from ..optimise.likelihood import Bounds, Evaluation, ParameterSpace
from ..optimise.newton import Optimum, Reparametrised, newton
from ..rows import Rows
from ..segments import sum_by
from .integral import JointEffects, JointIntegral, JointTerms

#: Below this theta, the fit is that without a frailty.
LEAST_THETA = 1e-4
#: Beyond this alpha the likelihood is on a ridge, where only alpha**2 theta is determined.
MOST_ALPHA = 10.0


class PartTerms(NamedTuple):
    """One kind of event at given parameters, differentiated by its own k of them."""

    value: float  # of the events' log hazards
    event_scores: Array  # (k, subjects), with the weights
    d_total: Array  # (k, subjects): of each subject's cumulative hazard
    hessian: Array  # with the subjects' frailties held at their posterior means


class JointLikelihood(Reparametrised):
    """The parameters are those of the recurrences, those of death, theta and alpha."""

    longest_bounded_step = 1.0

    def __init__(
        self, rows: Sequence[Rows], spaces: Sequence[ParameterSpace], density: Density
    ) -> None:
        """Take the same rows with each kind of event as their status, and each kind's space."""
        self.density, subjects = density, rows[0].clusters
        self.counts = sum_by(subjects, np.array([1.0 * own.status for own in rows]))
        self.weights = np.empty(self.counts.shape[1])
        self.weights[subjects] = rows[0].case_weights
        first, k = spaces[0].size, spaces[0].size + spaces[1].size
        self.slices = slice(first), slice(first, k)
        matrix = np.eye(k + 2)
        for own, space in zip(self.slices, spaces, strict=True):
            matrix[own, own] = space.matrix
        positive = np.concatenate([*(space.positive for space in spaces), [True, False]])
        self.space = ParameterSpace(matrix, positive, k, k, Bounds(k + 1, -MOST_ALPHA, MOST_ALPHA))

    @abstractmethod
    def integral(self, params: Array) -> JointIntegral:
        """Return the integral at the subjects' cumulative hazards."""

    @abstractmethod
    def row_hazards(self, params: Array) -> Array:
        """Return each row's two cumulative hazards at a frailty of one: (2, rows)."""

    def _integral(self, totals: Sequence[Array], params: Array) -> JointIntegral:
        return JointIntegral(self.density, self.counts, np.array(totals), params[-2], params[-1])

    def posterior(self, params: Array) -> JointEffects:
        with np.errstate(all="ignore"):
            return self.integral(params).posterior()

    def chained(self, parts: Sequence[PartTerms], terms: JointTerms) -> tuple[Evaluation, Array]:
        """Differentiate by the parameters. Return the scores by subject too."""
        n = len(self.weights)
        slopes = np.vstack([*(part.d_total for part in parts), np.ones((2, n))])
        through = np.repeat(np.arange(4), [*(len(part.d_total) for part in parts), 1, 1])
        scores = slopes * (terms.gradient * self.weights)[through]
        scores[:-2] += np.vstack([part.event_scores for part in parts])
        hessian = np.zeros((len(slopes),) * 2)
        for own, part in zip(self.slices, parts, strict=True):
            hessian[own, own] = part.hessian
        for j, second in enumerate(terms.hessian * self.weights):
            hessian[through == j] += slopes[through == j] @ (slopes * second[through]).T
        value = sum(part.value for part in parts) + float(self.weights @ terms.value)
        return Evaluation(value, scores.sum(axis=1), hessian), scores

    def maximise(self, start: Array, subspace: Subspace, maxiter: int, tol: float) -> Optimum:
        theta, alpha, positive = self.space.size - 2, self.space.size - 1, self.space.positive
        likelihood, (has_theta, has_alpha) = (
            self.for_search(),
            np.isin([theta, alpha], subspace.free),
        )
        start = np.where((np.arange(len(start)) == theta) & (start <= 0), 0.5, start)
        found = None
        if has_theta or subspace.origin[theta] > 0 or subspace.basis[theta].any():
            floor = theta if has_theta else None
            found = newton(likelihood, start, subspace, maxiter, tol, floor)
            if found.outcome in ("bad start", "stalled"):
                # Else the fit without a frailty would win by default.
                fresh = newton(likelihood, self.start(), subspace, maxiter, tol, floor)
                found = found if found.value >= fresh.value else fresh
            is_clear = found.params[theta] ** 2 > 16 * found.covariance()[theta, theta] > 0
            if not has_theta or found.outcome in ("diverged", "maxiter") or is_clear:
                return found
        if has_theta:
            subspace = subspace.fixing(theta, 0.0, positive)
        if has_alpha:  # without a frailty it has no meaning
            subspace = subspace.fixing(alpha, 1.0, positive)
        separate = newton(likelihood, start, subspace, maxiter, tol)
        if found is None:
            return separate
        if found.outcome in ("bad start", "stalled") and self.rises_from_zero(separate.evaluation):
            return found
        if found.params[theta] >= LEAST_THETA and found.value > separate.value + 1e-9:
            return found
        ends = np.append(np.zeros(theta, dtype=bool), [True, has_alpha])
        return replace(separate, ends=ends, iterations=found.iterations + separate.iterations)
