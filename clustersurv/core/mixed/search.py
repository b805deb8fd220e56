"""Newton's method over the unconstrained coordinates of the covariances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..optimise.constraints import Subspace
from ..optimise.likelihood import Evaluation, Likelihood, ParameterSpace
from ..optimise.newton import Optimum, newton
from .covariance import Chart, Jet, count_parameters, factor_of, joined

#: Differentiates by the coefficients and ancillaries, and then by the jets' coordinates.
Function = Callable[[Array, Sequence[Jet]], Evaluation]
#: The same after a flag, without which the Hessian is zero, and with which it is approximate.
Approximate = Callable[[bool, Array, Sequence[Jet]], Evaluation]
#: The step of a central difference, in standard errors.
_STEP = 1e-3
#: The error that the search for a mode leaves in Laplace's approximation.
NOISE = 1e-8
_SECANT_STEPS = 15


def _consecutive(start: int, sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([start, *sizes]).tolist())]


def covariance_slices(n_fixed: int, widths: Sequence[int]) -> list[slice]:
    """Locate each term's SDs and correlations, which follow the other parameters."""
    return _consecutive(n_fixed, [count_parameters(width) for width in widths])


class Coordinates:
    """The coefficients and ancillaries, followed by the coordinates of each term's ``Chart``."""

    def __init__(
        self, space: ParameterSpace, roots: Sequence[Array], subspace: Subspace, scale: float
    ) -> None:
        """Take the working parameters' constraints, and a typical SD."""
        k = self.n_fixed = space.size - len(space.dependence)
        own, is_own = subspace.basis[k:], subspace.free >= k
        if np.count_nonzero(own) + np.count_nonzero(subspace.basis[:k, is_own]) > is_own.sum():
            raise ValueError(
                "A constraint can hold an `sd` or a `corr` at a number, but cannot tie it to "
                "another parameter."
            )
        fixed = np.where(subspace.basis.any(axis=1), np.nan, subspace.origin)
        for j, first, second in space.correlations:
            if np.isnan(fixed[j]) and 0 in fixed[[first, second]]:
                fixed[j], subspace = 0.0, subspace.fixing(j, 0.0, space.positive)
        self.constraints, self._fixed, self.scale = subspace, fixed, scale
        self._params = covariance_slices(k, [len(root) for root in roots])
        self.charts = [Chart(root, fixed[s]) for root, s in zip(roots, self._params, strict=True)]
        self._slices = _consecutive(k, [chart.size for chart in self.charts])
        count, is_fixed = self._slices[-1].stop - k, subspace.free < k
        self.subspace = Subspace(
            np.append(subspace.origin[:k], np.zeros(count)),
            np.block(
                [
                    [subspace.basis[:k, is_fixed], np.zeros((k, count))],
                    [np.zeros((count, is_fixed.sum())), np.eye(count)],
                ]
            ),
            np.append(subspace.free[is_fixed], k + np.arange(count)),
        )
        positive = np.append(space.positive[:k], np.zeros(count, dtype=bool))
        self.space = ParameterSpace(np.eye(k + count), positive, space.n_coefficients)

    def point(self, params: Array) -> Array:
        """Return coordinates near these working parameters."""
        parts = [params[: self.n_fixed]]
        for chart, own in zip(self.charts, self._params, strict=True):
            factor = factor_of(params[own], chart.width)
            if np.isnan(factor).any():  # the correlations contradict one another
                factor = np.diag(params[own][: chart.width])
            parts.append(chart.coordinates(chart.root.T @ factor, self.scale))
        return np.concatenate(parts)

    def jets(self, point: Array) -> list[Jet]:
        """Return each term's factor, with its derivatives by all the charts' coordinates."""
        return joined([c.jet(point[own]) for c, own in zip(self.charts, self._slices, strict=True)])

    def params(self, point: Array) -> tuple[Array, Array]:
        """Return the working parameters, and their derivatives by the coordinates."""
        k = self.n_fixed
        params, jacobian = self._fixed.copy(), np.zeros((len(self._fixed), len(point)))
        params[:k], jacobian[:k, :k] = point[:k], np.eye(k)
        for chart, own, its in zip(self.charts, self._params, self._slices, strict=True):
            found, jacobian[own, its] = chart.reported(point[its], self.scale)
            params[own] = np.where(np.isnan(params[own]), found, params[own])
        return params, jacobian

    def holding_coefficients(self) -> Subspace:
        """Return the subspace in which only the charts' coordinates move."""
        own = self.subspace.free >= self.n_fixed
        return Subspace(self.subspace.origin, self.subspace.basis[:, own], self.subspace.free[own])


class Charted(Likelihood):
    """A function of ``Coordinates``. With ``learns``, secants correct its approximate Hessian."""

    def __init__(
        self, coordinates: Coordinates, function: Function, noise: float, learns: bool = False
    ) -> None:
        self.space, self.noise = coordinates.space, noise
        self._coordinates, self._function, self._learns = coordinates, function, learns
        self._correction = np.zeros((self.space.size,) * 2)
        self._reach = np.inf
        self._last: tuple[Array, Evaluation] | None = None

    def start(self) -> Array:
        raise NotImplementedError

    def scores(self, params: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, params: Array) -> Evaluation:
        own = params[self._coordinates.n_fixed :]
        if np.abs(own).max(initial=0.0) > self._reach:
            # So long a step is never taken, and its integrals can be very slow to fail.
            return Evaluation.impossible(len(params))
        jets = self._coordinates.jets(params)
        found = guarded(self._function, params[: self._coordinates.n_fixed], jets)
        if found.finite:
            self._reach = 2 * np.abs(own).max(initial=0.0) + max(self._coordinates.scale, 1.0)
        if not (self._learns and found.finite):
            return found
        if self._last is not None:
            # The update of Dennis, Gay and Welsch (1981), in the metric of the Hessian.
            step, before = params - self._last[0], self._last[1]
            image = (before.hessian + found.hessian) @ step / 2
            if 1e-14 < -(length := image @ step) < 4:
                residual = found.gradient - before.gradient - image - self._correction @ step
                half = np.outer(residual - (residual @ step) * image / (2 * length), image)
                self._correction += (half + half.T) / length
        self._last = params, found
        return found._replace(hessian=found.hessian + self._correction)

    def climb(self, point: Array, subspace: Subspace, maxiter: int, tol: float) -> Optimum:
        """Maximise from a point."""
        return newton(self, point, subspace, maxiter, tol)


def guarded(function: Function, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
    """Evaluate, taking parameters that are too extreme to integrate as impossible."""
    try:
        if all(np.isfinite(jet.value).all() for jet in jets):
            return function(fixed, jets)
    except (ArithmeticError, np.linalg.LinAlgError):
        pass
    return Evaluation.impossible(len(fixed) + len(jets[0].first))


def central_differences(
    function: Callable[[Array, Sequence[Jet]], Array],
    fixed: Array,
    jets: Sequence[Jet],
    directions: Array,
    hessian: Array,
) -> Array:
    """Differentiate along each column, by a step that suits an approximate Hessian."""
    k, slopes = len(fixed), []
    for direction in directions.T:
        step = _STEP / np.sqrt(max(abs(direction @ hessian @ direction), 1.0))
        above, below = (
            function(fixed + move[:k], [jet.moved(move[k:]) for jet in jets])
            for move in (step * direction, -step * direction)
        )
        slopes.append((above - below) / (2 * step))
    return np.array(slopes).T


def with_exact_hessian(
    function: Approximate, moving: Array, fixed: Array, jets: Sequence[Jet]
) -> Evaluation:
    """Evaluate, with the Hessian in the parameters ``moving`` from differences of the gradient."""

    def gradient(fixed: Array, jets: Sequence[Jet]) -> Array:
        return function(False, fixed, jets).gradient

    found = function(True, fixed, jets)
    hessian = found.hessian.copy()
    if found.finite and len(moving):
        directions = np.eye(len(hessian))[:, moving]
        hessian[:, moving] = central_differences(gradient, fixed, jets, directions, hessian)
    return found._replace(hessian=(hessian + hessian.T) / 2)


def climb_by_secants(
    coordinates: Coordinates,
    function: Approximate,
    point: Array,
    subspace: Subspace,
    maxiter: int,
    tol: float,
) -> Optimum:
    """Maximise with the corrected approximate Hessian, and if that is slow, with the exact one."""
    charted = Charted(coordinates, partial(function, True), NOISE, learns=True)
    found = charted.climb(point, subspace, min(maxiter, _SECANT_STEPS), tol)
    if found.outcome in ("converged", "bad start") or found.iterations >= maxiter:
        return found
    exact = partial(with_exact_hessian, function, np.flatnonzero(subspace.basis.any(axis=1)))
    charted = Charted(coordinates, exact, NOISE)
    last = charted.climb(found.params, subspace, maxiter - found.iterations, tol)
    return replace(last, iterations=found.iterations + last.iterations)


@dataclass(frozen=True)
class MixedOptimum(Optimum):
    """An optimum whose covariance comes from other coordinates, and only when it is asked for."""

    find_covariance: Callable[[], Array] | None = None

    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        assert self.find_covariance is not None
        return self.find_covariance()
