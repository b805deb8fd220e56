"""Cox's model with random effects, by Laplace's approximation of the partial likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, inverse
from ..cox.baseline import StepBaseline, baseline_of
from ..cox.partial import PartialLikelihood
from ..optimise.constraints import Subspace
from ..optimise.likelihood import Evaluation
from ..optimise.newton import DEFAULT_MAXITER, DEFAULT_TOL, Optimum, newton
from ..risk_sets import RiskSets
from ..rows import Rows
from .bordered import Factor
from .covariance import Jet
from .cox_rows import MAX_WITHOUT_ROUGH, CoxDerivatives, CoxRows
from .effects import Posterior
from .laplace import Approximation, Information, Laplace
from .likelihood import Climb, MixedLikelihood
from .modes import Mode, ModeSearch
from .search import (
    NOISE,
    Charted,
    Coordinates,
    central_differences,
    climb_by_secants,
    with_exact_hessian,
)
from .terms import RandomDesign, RandomTerm

#: Holds coefficients that have no finite estimate near where the plain Cox model left them.
_RIDGE = 1e-6
#: Rounds of the posterior's means and variances. A fixed number keeps it smooth in the parameters.
_ROUNDS = 5


class NormalPosterior(NamedTuple):
    """The normal distribution nearest to the effects' posterior, given its own baseline."""

    search: ModeSearch
    mode: Mode  # its effects are the means, and its risks the rows' mean risks
    factor: Factor  # with the baseline taken as known

    @property
    def at(self) -> CoxDerivatives:
        """The sums over the risk sets."""
        assert isinstance(self.mode.at, CoxDerivatives)
        return self.mode.at

    @property
    def log_jumps(self) -> Array:
        """The baseline's log jump in each term of the likelihood."""
        return np.log(self.at.jumps) - self.at.top


class MixedPartial(MixedLikelihood):
    """The variances maximise the approximation, and the coefficients the penalised likelihood."""

    is_stationary = False

    def __init__(self, rows: Rows, ties: str, terms: Sequence[RandomTerm]) -> None:
        self.partial = PartialLikelihood(rows, RiskSets.of(rows), ties)
        super().__init__(self.partial.space, terms, 1.0)
        self.design = RandomDesign([term.take(self.partial.sets.order) for term in self.terms])
        self.rows = CoxRows(self.partial.efron_terms, self.design)
        rough = self.rows
        if len(self.rows.positions) > MAX_WITHOUT_ROUGH:
            rough = CoxRows(self.partial.efron_terms, self.design, rough=True)
        # The mode is the same whatever the bins, and the determinant nearly so.
        self._laplace = self._rough = Laplace(rough, self.partial.exog, self.partial.offset)
        if rough is not self.rows:
            self._laplace = self._rough.refined(Information(self.rows))

    def start(self) -> Array:
        return self._with_deviations(self.partial.start(), 0.4)

    def _value(self, fixed: Array, factors: Sequence[Array]) -> float:
        return self._laplace.fresh().approximate(fixed, [f @ f.T for f in factors]).value

    def _gradient(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        return self._laplace.fresh().evaluate(fixed, jets, False)[0]

    def _differentiate(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        def function(twice: bool, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
            return laplace.evaluate(fixed, jets, twice)[0]

        laplace = self._laplace.fresh()
        return with_exact_hessian(function, np.arange(self.space.size), fixed, jets)

    def _plain_fit(self, subspace: Subspace) -> Optimum:
        """Fit without the effects, where the same coefficients are infinite."""
        found = newton(self.partial, self.partial.start(), subspace, 8, 1e-4)
        if found.outcome == "converged" and np.abs(found.step).max(initial=0.0) < 0.01:
            return found
        return newton(self.partial, found.params, subspace, DEFAULT_MAXITER, DEFAULT_TOL)

    def _climb(self, coordinates: Coordinates, point: Array, maxiter: int, tol: float) -> Climb:
        p, whole = self.n_fixed, coordinates.subspace
        basis = whole.basis[:p, whole.free < p]
        plain = self._plain_fit(Subspace(whole.origin[:p], basis, whole.free[whole.free < p]))
        is_finite = plain.outcome == "converged"
        laplace = self._rough.profiling(plain.params, basis, 0.0 if is_finite else _RIDGE)
        variances = coordinates.holding_coefficients()
        function, is_rough = partial(_by_variances, laplace, None), self._rough is not self._laplace
        first_tol = max(tol, 1e-5) if is_rough else tol
        found = climb_by_secants(coordinates, function, point, variances, maxiter, first_tol)
        approximate = found.evaluation.hessian[p:, p:]
        slopes = cache(
            partial(_slopes, laplace, coordinates.jets(found.params), basis, approximate)
        )
        if is_rough and found.outcome == "converged":
            refined = laplace.refined(self._laplace.information)
            charted = Charted(
                coordinates, partial(_by_variances, refined, slopes()[1], False), NOISE
            )
            last = charted.climb(found.params, variances, maxiter, tol)
            found = replace(last, iterations=found.iterations + last.iterations)
        factors = [jet.value for jet in coordinates.jets(found.params)]
        at_end = laplace.approximate(point[:0], [factor @ factor.T for factor in factors])
        params = np.append(plain.params + basis @ at_end.mode.coefficients, found.params[p:])
        found = replace(found, params=params)
        if not is_finite:
            step = np.pad(plain.step, (0, len(point) - p))
            found = replace(found, outcome=plain.outcome, step=step, iterations=plain.iterations)
        return Climb(found, lambda: _covariance(at_end, basis, *slopes()))

    def normal_posterior(self, params: Array) -> NormalPosterior:
        """Solve for the means with each risk raised by half its variance, and for the variances."""
        information, half = self._rough.information, np.zeros(len(self.partial.sets.order))
        covariances = [factor @ factor.T for factor in self.factors(params)]
        eta, none = self.partial.log_risks(params[: self.n_fixed]), params[:0]
        search, start = None, None
        for _ in range(_ROUNDS):
            search = ModeSearch(
                self.design,
                self.partial.exog[:0],
                0.0,
                covariances,
                partial(_shifted, self.rows, eta + half),
                lambda at: information.factor(at, covariances),
                search,
            )
            mode = search.find(start)
            factor = information.factor(mode.at, covariances, whole=False)
            half, start = information.leverages(factor) / 2, (none, mode.scaled)
        assert search is not None
        return NormalPosterior(search, mode, factor)

    @np.errstate(all="ignore")
    def baseline(self, params: Array) -> StepBaseline:
        """Return the cumulative hazard at effects of zero."""
        jumps = self.rows.terms.by_time.sum(np.exp(self.normal_posterior(params).log_jumps))
        cumhaz = self.partial.sets.by_stratum.cumsum(jumps)
        return baseline_of(self.partial, params[: self.n_fixed], cumhaz)

    @np.errstate(all="ignore")
    def effects(self, params: Array) -> Posterior:
        reported = self.reported()
        covariances = [factor @ factor.T for factor in self.factors(params)]
        found = self._laplace.fresh().approximate(params[: self.n_fixed], covariances)
        # This design has the rows that are in no risk set too.
        normal, design = self.normal_posterior(params), RandomDesign(self.terms)
        given_baseline, with_baseline = (
            reported @ laplace.information.covariance(factor, design) @ reported.T
            for laplace, factor in [(self._rough, normal.factor), (self._laplace, found.factor)]
        )
        at_mode = found.at_mode(self.partial.exog, reported, with_baseline)
        return Posterior(reported @ normal.mode.effects, given_baseline, at_mode)


def _shifted(rows: CoxRows, offset: Array, eta: Array) -> CoxDerivatives:
    return rows.at(eta + offset, eta[:0])


def _by_variances(
    laplace: Laplace, hessian: Array | None, twice: bool, fixed: Array, jets: Sequence[Jet]
) -> Evaluation:
    """Differentiate by the jets' coordinates, with a given Hessian or else an approximate one."""
    found, before = laplace.evaluate(fixed[:0], jets, twice)[0], (len(fixed), 0)
    hessian = found.hessian if hessian is None else hessian
    return Evaluation(found.value, np.pad(found.gradient, before), np.pad(hessian, before))


def _slopes(
    laplace: Laplace, jets: Sequence[Jet], basis: Array, approximate: Array
) -> tuple[Array, Array]:
    """Return G, the coefficients' derivative by the jets' coordinates, and the Hessian in those."""

    def moved(fixed: Array, jets: Sequence[Jet]) -> Array:
        evaluation, found = laplace.evaluate(fixed, jets, False)
        return np.append(basis @ found.mode.coefficients, evaluation.gradient)

    p, count = len(basis), len(approximate)
    slopes = central_differences(moved, np.zeros(0), jets, np.eye(count), approximate)
    slopes = slopes.reshape(p + count, count)
    return slopes[:p], (slopes[p:] + slopes[p:].T) / 2


def _covariance(found: Approximation, basis: Array, slopes: Array, hessian: Array) -> Array:
    """Return the covariance of the coefficients and the coordinates.

    With C for the latter, the former have their inverse penalised information plus G C G'.
    """
    p, free = basis.shape
    units = np.eye(free, free + found.search.design.size)
    known = [found.search.solve(found.mode.at, unit, 1e-6).coefficients for unit in units]
    chain = np.vstack([slopes, np.eye(len(hessian))])
    covariance = chain @ inverse(-hessian) @ chain.T
    covariance[:p, :p] += basis @ np.reshape(known, (free, free)) @ basis.T
    return covariance
