"""A parametric family with random effects, by quadrature or by Laplace's approximation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..optimise.likelihood import Evaluation
from ..optimise.scaling import level_coefficients, standardise
from ..parametric.family import Family
from ..parametric.location_scale import LocationScale
from ..rows import Rows
from .covariance import Jet
from .effects import Posterior
from .laplace import Laplace
from .likelihood import Climb, MixedLikelihood
from .loadings import integrable_parts
from .parametric_rows import ParametricRows
from .quadrature import NODES, TOLERANCE, Quadrature, Rule
from .search import Charted, Coordinates, climb_by_secants, with_exact_hessian
from .terms import RandomDesign, RandomTerm

_ROUGH_STEPS = 12


class ParametricMixed(MixedLikelihood):
    """The rows are independent given the effects.

    If ``conditional``, the likelihood of the times from zero is divided by the probability that all
    rows survive to their entries. Each of the two is one of ``_signed``.
    """

    def __init__(
        self, rows: Rows, family: Family, terms: Sequence[RandomTerm], conditional: bool
    ) -> None:
        self.family = family.rescaled(rows)
        self.unit = self.family.unit or 1.0
        exog, coefficients = standardise(rows.exog.copy(), rows.constant)
        offset = None if rows.offset is None else rows.offset / self.unit
        self.rows = replace(rows, exog=exog, offset=offset, random=None, levels=None)
        super().__init__(self.family.space(coefficients, rows), terms, self.unit)
        self._level, self._ancillary = self.family.start(self.rows)
        if isinstance(family, LocationScale) and len(self._ancillary):
            self.scale = float(self._ancillary.mean())
        self._signed = [(1.0, self.rows)]
        if conditional:
            whole, no_event = replace(self.rows, entry=None), np.zeros(len(rows), dtype=bool)
            entering = replace(whole, time=rows.entry, status=no_event, upper=None)
            self._signed = [(1.0, whole), (-1.0, entering)]

    def start(self) -> Array:
        beta = level_coefficients(self.rows.exog, self.space, self.rows.constant, self._level)
        return self._with_deviations(np.append(beta, self._ancillary), 0.5)


class ByQuadrature(ParametricMixed):
    """The integral of each cluster, on as many nodes as it needs unless ``nodes`` are given."""

    def __init__(
        self,
        rows: Rows,
        family: Family,
        terms: Sequence[RandomTerm],
        conditional: bool,
        nodes: int | None,
    ) -> None:
        super().__init__(rows, family, terms, conditional)
        parts = integrable_parts(self.terms)
        assert parts is not None
        self._integrals = [Quadrature(own, self.family, parts, nodes) for _, own in self._signed]
        self.is_single = self._integrals[0].is_single
        self._chooses_nodes = nodes is None and not self.is_single

    def rules(self, fixed: Array, factors: Sequence[Array]) -> list[Rule]:
        """Choose the nodes of each integral."""
        return [integral.rule(fixed, factors) for integral in self._integrals]

    def _nodes(self, fixed: Array, jets: Sequence[Jet]) -> list[int]:
        if not self._chooses_nodes:
            return [integral.nodes or 0 for integral in self._integrals]
        return [rule.nodes for rule in self.rules(fixed, [jet.value for jet in jets])]

    def _value(self, fixed: Array, factors: Sequence[Array]) -> float:
        rules = zip(self._signed, self.rules(fixed, factors), strict=True)
        return sum(sign * rule.value for (sign, _), rule in rules)

    def _on_nodes(
        self,
        integrals: Sequence[Quadrature],
        nodes: Sequence[int],
        fixed: Array,
        jets: Sequence[Jet],
    ) -> tuple[Array, ...]:
        """Return the value, the scores by cluster and the Hessian."""
        parts = [
            [sign * part for part in integral.differentiate(fixed, jets, count)]
            for (sign, _), integral, count in zip(self._signed, integrals, nodes, strict=True)
        ]
        return tuple(sum(values) for values in zip(*parts, strict=True))

    def _summed(
        self,
        integrals: Sequence[Quadrature],
        nodes: Sequence[int],
        fixed: Array,
        jets: Sequence[Jet],
    ) -> Evaluation:
        value, scores, hessian = self._on_nodes(integrals, nodes, fixed, jets)
        return Evaluation(float(value), scores.sum(axis=1), hessian)

    def _fresh(self) -> list[Quadrature]:
        return [integral.fresh() for integral in self._integrals]

    def _differentiate(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        return self._summed(self._fresh(), self._nodes(fixed, jets), fixed, jets)

    @np.errstate(all="ignore")
    def scores(self, params: Array) -> Array:
        fixed, jets = params[: self.n_fixed], self._jets(params)
        try:
            return self._on_nodes(self._fresh(), self._nodes(fixed, jets), fixed, jets)[1]
        except ArithmeticError:
            return np.full((len(params), self._integrals[0].n_clusters), np.nan)

    def _climb(self, coordinates: Coordinates, point: Array, maxiter: int, tol: float) -> Climb:
        integrals, iterations, used = self._fresh(), 0, list[int]()
        nodes = [integral.nodes or NODES[0] for integral in integrals]
        # A rough fit on the fewest nodes comes first. Then they are chosen until they stay.
        for stage_tol in [max(tol, 1e-3), tol, tol, tol] if self._chooses_nodes else [tol]:
            most = maxiter - iterations if stage_tol == tol else min(maxiter, _ROUGH_STEPS)
            function = partial(self._summed, integrals, nodes)
            charted = Charted(coordinates, function, 0.0 if self.is_single else TOLERANCE)
            found = charted.climb(point, coordinates.subspace, most, stage_tol)
            point, iterations = found.params, iterations + found.iterations
            used = nodes if stage_tol == tol else used
            if not found.evaluation.finite or iterations >= maxiter:
                break
            try:
                nodes = self._nodes(point[: self.n_fixed], coordinates.jets(point))
            except ArithmeticError:
                found = replace(found, outcome="stalled")
                break
            if nodes == used:
                break
        return Climb(replace(found, iterations=iterations), found.covariance)

    @np.errstate(all="ignore")
    def effects(self, params: Array) -> Posterior:
        fixed, factors, integral = params[: self.n_fixed], self.factors(params), self._integrals[0]
        rows, (means, covariances) = integral.moments(fixed, factors)
        design = RandomDesign([term.take(rows) for term in self.terms])
        effects, mean = design.effects.T, np.zeros(design.size)
        mean[effects] = means
        keys, some = np.unique(effects[:, :, None] * design.size + effects[:, None], True)
        entries = covariances.ravel()[some], np.divmod(keys, design.size)
        covariance, reported = sparse.csr_matrix(entries, (design.size,) * 2), self.reported()
        grid = None
        if self.is_single:
            grid = integral.grid(fixed, factors)
            grid = replace(grid, lowest=grid.lowest * self.unit, highest=grid.highest * self.unit)
        return Posterior(reported @ mean, reported @ covariance @ reported.T, grid=grid)


class ByLaplace(ParametricMixed):
    """Laplace's approximation, which all the parameters maximise."""

    def __init__(
        self, rows: Rows, family: Family, terms: Sequence[RandomTerm], conditional: bool
    ) -> None:
        super().__init__(rows, family, terms, conditional)
        self.design = RandomDesign(self.terms)
        self._approximations = [
            Laplace(ParametricRows(own, self.family, self.design), own.exog, own.offset)
            for _, own in self._signed
        ]

    def _fresh(self) -> list[Laplace]:
        return [laplace.fresh() for laplace in self._approximations]

    def _value(self, fixed: Array, factors: Sequence[Array]) -> float:
        covariances = [factor @ factor.T for factor in factors]
        values = [laplace.approximate(fixed, covariances).value for laplace in self._fresh()]
        return values[0] - sum(values[1:]) if np.isfinite(values).all() else -np.inf

    def _summed(
        self, laplaces: Sequence[Laplace], twice: bool, fixed: Array, jets: Sequence[Jet]
    ) -> Evaluation:
        parts = [
            [sign * part for part in laplace.evaluate(fixed, jets, twice)[0]]
            for (sign, _), laplace in zip(self._signed, laplaces, strict=True)
        ]
        return Evaluation(*(sum(values) for values in zip(*parts, strict=True)))

    def _gradient(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        return self._summed(self._fresh(), False, fixed, jets)

    def _differentiate(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        function = partial(self._summed, self._fresh())
        return with_exact_hessian(function, np.arange(self.space.size), fixed, jets)

    def _climb(self, coordinates: Coordinates, point: Array, maxiter: int, tol: float) -> Climb:
        laplaces, basis = self._fresh(), coordinates.subspace.basis
        function = partial(self._summed, laplaces)
        found = climb_by_secants(coordinates, function, point, coordinates.subspace, maxiter, tol)

        def covariance() -> Array:
            if found.outcome != "converged":
                return found.covariance()
            fixed, jets = found.params[: self.n_fixed], coordinates.jets(found.params)
            exact = with_exact_hessian(function, np.flatnonzero(basis.any(axis=1)), fixed, jets)
            return replace(found, evaluation=exact).covariance()

        return Climb(found, covariance)

    @np.errstate(all="ignore")
    def effects(self, params: Array) -> Posterior:
        laplace, reported = self._fresh()[0], self.reported()
        covariances = [factor @ factor.T for factor in self.factors(params)]
        found = laplace.approximate(params[: self.n_fixed], covariances)
        covariance = laplace.information.covariance(found.factor, self.design)
        covariance = reported @ covariance @ reported.T
        # The posterior is skewed, and to second order its mean is so far from its mode.
        mean = found.mode.effects - found.determinant_slopes[2] / 2
        at_mode = found.at_mode(self.rows.exog, reported, covariance)
        return Posterior(reported @ mean, covariance, at_mode)
