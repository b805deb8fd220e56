"""A shared frailty with an unspecified baseline, by full marginal likelihood.

Each step of the partial likelihood gets a jump h = exp(a). The jumps are profiled out, so the
optimiser sees only the coefficients and theta. Their information K is never stored: multiplying
by it takes two passes over the rows, and conjugate gradients need nothing else.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from .arrays import Array, few_at_a_time, weighted_gram
from .effects import Effects
from .frailties import FrailtyLaw, LawTerms
from .likelihood import Evaluation, Likelihood
from .newton import maximise
from .partial import PartialLikelihood
from .risk_sets import RiskSets
from .rows import Rows
from .segments import Segments, sum_by

_MAX_JUMP_STEP = 3.0


class FrailtyPartial(Likelihood):
    """The likelihood with the jumps at their best. At theta = 0 it is the partial likelihood."""

    def __init__(self, rows: Rows, ties: str, law: FrailtyLaw) -> None:
        self.law, self.sets = law, RiskSets.of(rows)
        sets = self.sets
        self.partial = PartialLikelihood(rows, sets, ties)
        self.space = self.partial.space.with_variance(law.upper)

        self.steps = sets.ties if ties == "efron" else Segments(np.ones(sets.count, np.intp))
        self.mass = self.steps.repeat(self.partial.layout.mass / self.steps.sizes)
        tied = self.steps.length > sets.count
        self.fraction = self.steps.rank / self.steps.repeat(self.steps.sizes) if tied else None

        # A cluster that is never at risk at an event time adds nothing, and is left out.
        self.n_clusters = int(rows.clusters.max()) + 1
        is_present = np.bincount(rows.clusters[sets.order], minlength=self.n_clusters) > 0
        self.present = np.flatnonzero(is_present)
        self.cluster = (np.cumsum(is_present) - 1)[rows.clusters[sets.order]]
        self.events = np.bincount(self.cluster[: sets.n_events], minlength=len(self.present))
        self.weights = np.empty(len(self.present))
        self.weights[self.cluster] = rows.case_weights[sets.order]

    def exposure(self, jumps: Array) -> Array:
        """Sum values of the steps over each row's time at risk."""
        total = self.sets.accumulate(self.steps.sum(jumps))
        if self.fraction is not None:
            spared = self.steps.sum(jumps * self.fraction)
            total[..., : self.sets.n_events] -= self.sets.ties.repeat(spared)
        return total

    def at_risk(self, values: Array) -> Array:
        """Sum values of the rows over each step's risk set: the transpose of ``exposure``."""
        total, failing = self.sets.sums(values)
        if self.fraction is None:
            return total
        return self.steps.repeat(total) - self.fraction * self.steps.repeat(failing)

    def by_cluster(self, values: Array) -> Array:
        """Sum values of the rows within the clusters that are present."""
        return sum_by(self.cluster, values, len(self.present))

    def start(self) -> Array:
        plain = maximise(self.partial, tol=1e-3)
        beta = plain.params if plain.outcome == "converged" else self.partial.start()
        return np.append(beta, self.law.start)

    def at(self, params: Array) -> Jumps | None:
        """Find the best jumps by Newton's method, from those without frailty. None if it fails."""
        eta = self.partial.link.log_risk(params[:-1] @ self.partial.exog, self.partial.offset)
        risk, theta = np.exp(eta), float(params[-1])
        first = np.log(self.mass / self.at_risk(risk * self.weights[self.cluster]))
        here = Jumps(self, eta, risk, theta, first)
        for _ in range(200):
            if not np.isfinite(here.value):
                return None
            gradient = self.mass - here.diagonal
            rough = float(gradient @ (gradient / here.diagonal))
            step = here.solve(gradient[None], np.clip(rough / len(gradient), 1e-8, 1e-2) ** 0.5)[0]
            if gradient @ step < 1e-15 * self.mass.mean():
                return here
            step *= min(1.0, _MAX_JUMP_STEP / np.abs(step).max())
            for _ in range(30):
                there = Jumps(self, eta, risk, theta, here.logs + step)
                if there.value >= here.value - 1e-12 * (1 + abs(here.value)):
                    break
                step /= 2
            here = there
        return None

    def solved(self, params: Array) -> Jumps:
        """Return the best jumps at parameters that are known to have them."""
        with np.errstate(all="ignore"):
            jumps = self.at(params)
        if jumps is None:
            raise ArithmeticError("The baseline hazard has no estimate at these parameters.")
        return jumps

    def evaluate(self, params: Array) -> Evaluation:
        jumps = self.at(params)
        if jumps is None:
            return Evaluation.impossible(len(params))
        profiled = Profiled(jumps, tolerance=1e-5)
        return Evaluation(jumps.value, profiled.gradient, -profiled.information)

    def scores(self, params: Array) -> Array:
        return Profiled(self.solved(params)).scores()

    def posterior(self, params: Array) -> Effects:
        jumps = self.solved(params)
        events, total = np.zeros(self.n_clusters, np.intp), np.zeros(self.n_clusters)
        events[self.present], total[self.present] = self.events, jumps.total
        return self.law.posterior(events, total, jumps.theta)


class Jumps:
    """The likelihood at given log jumps. Rows are in the risk sets' order."""

    def __init__(
        self, model: FrailtyPartial, eta: Array, risk: Array, theta: float, logs: Array
    ) -> None:
        self.model, self.risk, self.theta, self.logs = model, risk, theta, logs
        self.sizes = np.exp(logs)
        self.total = model.by_cluster(self.cumhaz)
        self.law: LawTerms = model.law.terms(model.events, self.total, theta)
        events = model.partial.layout.event_weights @ eta[: model.sets.n_events]
        jumps = model.mass @ (logs + 1 - np.log(model.mass))
        self.value = float(events + jumps + model.weights @ self.law.value)

    @property
    def cumhaz(self) -> Array:
        """Each row's cumulative hazard at a frailty of one."""
        return self.risk * self.model.exposure(self.sizes)

    @cached_property
    def mean_risk(self) -> Array:
        """Each row's weight times its risk times its cluster's posterior mean frailty."""
        return self.risk * (-self.model.weights * self.law.d_h)[self.model.cluster]

    @cached_property
    def diagonal(self) -> Array:
        """The events expected at each step, which is K's diagonal but for the frailty."""
        return self.sizes * self.model.at_risk(self.mean_risk)

    def spread(self, by_cluster: Array) -> Array:
        """Multiply by the derivatives of the clusters' total hazards by the log jumps."""
        model = self.model
        return self.sizes * model.at_risk(by_cluster.take(model.cluster, axis=-1) * self.risk)

    def times_information(self, vectors: Array) -> Array:
        """Multiply each row by K."""
        model = self.model
        moved = model.by_cluster(model.exposure(self.sizes * vectors) * self.risk)
        return self.diagonal * vectors - self.spread(moved * (model.weights * self.law.d_hh))

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve K z = b for each row b, by conjugate gradients scaled by the diagonal."""
        solution = np.empty(right.shape)
        for some in few_at_a_time(len(right), len(self.risk)):
            solution[some] = self._solve(right[some], tolerance)
        return solution

    def _solve(self, right: Array, tolerance: float) -> Array:
        direction, residual = right / self.diagonal, right.copy()
        if self.theta == 0:
            return direction
        solution, size = np.zeros(right.shape), np.einsum("ks,ks->k", residual, direction)
        enough = tolerance**2 * size
        live = size > enough
        for iteration in range(1000):
            if not live.any():
                break
            image = self.times_information(direction)
            curvature = np.einsum("ks,ks->k", direction, image)
            if iteration == 0:
                # Where K is not positive, as the stable law can make it, go plainly uphill.
                solution += direction * (curvature <= 0)[:, None]
            live &= curvature > 0
            length = np.where(live, size / np.where(live, curvature, 1.0), 0.0)[:, None]
            solution += length * direction
            residual -= length * image
            scaled, before = residual / self.diagonal, np.where(live, size, 1.0)
            size = np.einsum("ks,ks->k", residual, scaled)
            live &= size > enough
            direction = scaled + (live * size / before)[:, None] * direction
        return solution


class Profiled:
    """Derivatives with the jumps profiled out, by the coefficients and then theta.

    With ``trend``, a function of time at each step, they are also by the coefficients of the
    covariates times that function, at zero. Those come before theta.
    """

    def __init__(self, jumps: Jumps, trend: Array | None = None, tolerance: float = 1e-9) -> None:
        self.jumps, self.model = jumps, jumps.model
        model, law, exog = jumps.model, jumps.law, jumps.model.partial.exog
        self.factors = [np.ones(len(jumps.sizes))] + ([] if trend is None else [trend])
        cumhaz = (jumps.risk * model.exposure(jumps.sizes * factor) for factor in self.factors)
        #: The derivatives of each cluster's total hazard.
        self.slopes = np.array([model.by_cluster(x * h) for h in cumhaz for x in exog])
        self.slopes = self.slopes.reshape(-1, len(model.present))
        variance, mixed = model.weights * law.d_hh, model.weights * law.d_h_theta

        cross = np.empty((len(self.slopes) + 1, len(jumps.sizes)))
        for j, (factor, x) in enumerate(product(self.factors, exog)):
            cross[j] = jumps.sizes * factor * model.at_risk(x * jumps.mean_risk)
            cross[j] -= jumps.spread(self.slopes[j] * variance)
        # The stable law's derivative by theta can be infinite at zero.
        is_finite = np.isfinite(mixed).all()
        cross[-1] = -jumps.spread(mixed) if is_finite else 0.0
        #: How far each log jump falls as each parameter rises: K^-1 times the cross information.
        self.response = jumps.solve(cross, tolerance)

        own = np.block(
            [
                [
                    weighted_gram(exog, jumps.mean_risk * model.exposure(jumps.sizes * a * b))
                    for a in self.factors
                ]
                for b in self.factors
            ]
        )
        side = -(self.slopes @ mixed)[:, None]
        corner = -np.atleast_2d(model.weights @ law.d_theta2)
        plain = np.block([[own - weighted_gram(self.slopes, variance), side], [side.T, corner]])
        # This form errs only by the square of the solver's error.
        explained = 2 * cross @ self.response.T
        for some in few_at_a_time(len(cross), len(jumps.risk)):
            explained[some] -= jumps.times_information(self.response[some]) @ self.response.T
        self.information = plain - (explained + explained.T) / 2

    def _event_terms(self) -> Array:
        """Return the events' weighted covariates, times each factor: (k - 1, events)."""
        model, sets = self.model, self.model.sets
        weighted = model.partial.exog[:, : sets.n_events] * model.partial.layout.event_weights
        return np.vstack([weighted * sets.ties.repeat(f[model.steps.starts]) for f in self.factors])

    @property
    def gradient(self) -> Array:
        """The gradient, allowing for what little the jumps still fall short."""
        model, law = self.model, self.jumps.law
        coefficients = self._event_terms().sum(axis=1) + self.slopes @ (model.weights * law.d_h)
        plain = np.append(coefficients, model.weights @ law.d_theta)
        return plain - self.response @ (model.mass - self.jumps.diagonal)

    def scores(self) -> Array:
        """Return each cluster's share of the gradient, less what the jumps take of it."""
        model, jumps, sets = self.model, self.jumps, self.model.sets
        by_row = model.exposure(jumps.sizes * self.response) * jumps.mean_risk
        averaged = sets.ties.repeat(model.steps.sum(self.response) / model.steps.sizes)
        by_row[:, : sets.n_events] -= averaged * model.partial.layout.event_weights
        by_row[:-1, : sets.n_events] += self._event_terms()
        own = np.vstack([self.slopes * jumps.law.d_h, jumps.law.d_theta]) * model.weights
        scores = np.zeros((len(own), model.n_clusters))
        scores[:, model.present] = own + model.by_cluster(by_row)
        return scores
