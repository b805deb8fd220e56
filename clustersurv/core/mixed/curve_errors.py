"""The errors of a mixed Cox model's curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..cox.frailty_errors import StepCurveErrors
from ..cox.limits.jump_table import JumpCovariance, SolvedCovariance
from .cox import MixedPartial, NormalPosterior
from .modes import Step


class Sensitivity(NamedTuple):
    """The posterior at the estimate, and its derivatives by the reported parameters."""

    posterior: NormalPosterior
    log_jumps: Array  # (parameters, terms)
    effects: Array  # (parameters, effects)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, likelihood: MixedPartial, params: Array, steps: Array) -> Sensitivity:
        """Differentiate by central differences. A parameter whose step is zero is known."""
        working = likelihood.space.working
        posterior = likelihood.normal_posterior(working(params))
        jumps = np.zeros((len(params), len(posterior.log_jumps)))
        effects = np.zeros((len(params), likelihood.design.size))
        for j in np.flatnonzero(steps):
            move = np.diag(steps)[j]
            above, below = (likelihood.normal_posterior(working(params + m)) for m in (move, -move))
            jumps[j] = (above.log_jumps - below.log_jumps) / (2 * steps[j])
            effects[j] = (above.mode.effects - below.mode.effects) / (2 * steps[j])
        return cls(posterior, jumps, effects)


@dataclass(frozen=True)
class MixedCurveErrors(StepCurveErrors):
    """Given the parameters, the effects have the inverse of their penalised information.

    Given those too, each log jump has the inverse of its number of events as its variance.
    """

    likelihood: MixedPartial
    sensitivity: Sensitivity
    #: For conditional curves: a row of Z for each of the curves' clusters.
    loadings: sparse.csr_matrix | None

    def _response(self, by_effect: Array, tolerance: float = 1e-4) -> Step:
        """Divide by the penalised information of the effects."""
        posterior = self.sensitivity.posterior
        return posterior.search.solve(posterior.at, by_effect, tolerance)

    def _by_effect(self, by_log_jump: Array) -> Array:
        """Differentiate by the effects: each lowers the jumps in whose risk sets it has a share."""
        shares = self.sensitivity.posterior.at.shares(by_log_jump)
        return -(self.likelihood.design.transposed @ shares.T).T

    def _jump_covariance(self) -> JumpCovariance | None:
        # A conditional curve needs its own effects' variance, which takes a solve for each cluster.
        if self.loadings is not None:
            return None
        at = self.sensitivity.posterior.at

        def excess(vectors: Array) -> Array:
            steps = (self._response(line, 1e-9) for line in self._by_effect(vectors))
            return -np.array([at.means(step.eta) for step in steps])

        return SolvedCovariance(self.sensitivity.log_jumps, self.terms.term_weights, excess)

    def _through_jumps(self, shares: Array, clusters: Array) -> Array:
        gradient, by_effect = self.sensitivity.log_jumps @ shares.T, self._by_effect(shares)
        if self.loadings is not None:
            own = self.loadings[clusters].toarray()
            gradient, by_effect = gradient + self.sensitivity.effects @ own.T, by_effect + own
        known = shares**2 @ (1 / self.terms.term_weights)
        known += [line @ self._response(line).effects for line in by_effect]
        return np.vstack([gradient, known])

    def _through_baseline(self, by_log_jump: Array) -> tuple[Array, Array]:
        """Give the influence of each event, and of each independent part of the effects' prior."""
        posterior, design = self.sensitivity.posterior, self.likelihood.design
        by_time, sets = self.terms.by_time, self.terms.sets
        covariances, influences = posterior.search.covariances, []
        for direct, line in zip(by_log_jump, self._by_effect(by_log_jump), strict=True):
            step = self._response(line)
            by_term = direct / self.terms.term_weights - posterior.at.means(step.eta)
            by_event = sets.ties.repeat(by_time.sum(by_term) / by_time.sizes)
            by_event = by_event + step.eta[: sets.n_events]
            influences.append(np.append(by_event, design.root_times(covariances, step.scaled)))
        return by_log_jump @ self.sensitivity.log_jumps.T, np.array(influences)
