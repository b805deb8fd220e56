"""Estimates, covariances and caveats as plain data, and their making from a search's result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..core.arrays import Array
from ..core.optimise.likelihood import Bounds, ParameterSpace, undefined_correlations
from ..core.optimise.newton import Optimum
from ..core.parametric.links import Link
from ..core.rows import Rows
from ..core.segments import sum_by
from ..core.small_sample import Satterthwaite
from ..exceptions import BiasWarning, BoundaryWarning, DataWarning, SeparationWarning, warn

_CATEGORIES: dict[str, type[Warning]] = {
    "bias": BiasWarning,
    "boundary": BoundaryWarning,
    "convergence": ConvergenceWarning,
    "data": DataWarning,
    "separation": SeparationWarning,
}
# A coefficient that moves a row's log hazard by this much is taken to diverge.
_DIVERGENT = 25.0
#: The part of the warning of separation that holds only for a model with a likelihood.
PROFILE_ADVICE = "; use the one-sided profile interval"


@dataclass(frozen=True)
class Caveat:
    """Something that is warned of when fitting, and repeated in the summary."""

    kind: str
    message: str

    def issue(self) -> None:
        """Give the warning."""
        warn(self.message, _CATEGORIES[self.kind])


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix of the reported parameters, and how it was obtained."""

    matrix: Array
    kind: str
    description: str
    units: int | None = None  # how many independent units it rests on, if it counts them
    groups: Array | None = None  # coarser than the model's units: a code for each of them
    caveats: list[Caveat] = field(default_factory=list)
    replicates: Array | None = None  # the bootstrap's estimates: (resamples, k)
    n_failed: int = 0
    effective_units: float | None = None  # how many equal clusters the unequal ones are worth
    # The rest belong to the types for few clusters.
    dfbeta: Array | None = None  # (k, units): its outer products sum to the matrix
    df: Satterthwaite | float | None = None  # a float is the same for every hypothesis
    #: Mask of the coefficients whose column varies in one unit only, and so have no test.
    untestable: Array | None = None

    def sum_by_unit(self, by_cluster: Array) -> Array:
        """Sum an array of shape (..., clusters) within the units of this covariance."""
        return by_cluster if self.groups is None else sum_by(self.groups, by_cluster)

    def units_of(self, clusters: Array) -> Array:
        """Return the unit to which each of these cluster codes belongs."""
        return clusters if self.groups is None else self.groups[clusters]


@dataclass(frozen=True)
class Estimate:
    """A point estimate on the reported scale, with its convergence status and caveats."""

    params: Array
    model_covariance: Array
    llf: float
    converged: bool
    iterations: int
    positive: Array  # mask of the parameters that cannot be negative
    boundary: Array  # mask of those estimated at zero, or at another end of their range
    diverging: Array  # +1 or -1 where the estimate is infinite, else 0
    constraints: tuple[Array, Array]  # R and q of R params = q
    fixed: Array  # mask of the parameters that the constraints determine
    n_free: int
    caveats: list[Caveat]
    settings: dict[str, Any]
    details: dict[str, Any] = field(default_factory=dict)  # a model's own findings, as plain data
    bounds: Bounds | None = None
    correlations: tuple[tuple[int, int, int], ...] = ()  # as in ``ParameterSpace``

    @property
    def undefined(self) -> Array:
        """Mask of the parameters that mean nothing at a variance of zero. They are shown as NaN."""
        mask = undefined_correlations(self.correlations, self.params)
        mask[self.details.get("undefined", [])] = True
        return mask


@dataclass(frozen=True)
class Solution:
    """The root of estimating equations, on the reported scale."""

    params: Array
    converged: bool
    iterations: int
    positive: Array | None = None
    #: The inverse of minus the equations' derivative, if ``score_obs`` gives their terms.
    bread: Array | None = None
    caveats: list[Caveat] = field(default_factory=list)  # must include any failure to converge
    details: dict[str, Any] = field(default_factory=dict)
    diverging: Array | None = None
    # As in ``Estimate``, for parameters that were given, or estimated before the equations.
    fixed: Array | None = None
    boundary: Array | None = None
    bounds: Bounds | None = None


def read_solution(solution: Solution, settings: dict[str, Any]) -> Estimate:
    """Record the root of estimating equations as any other estimate."""
    size = len(solution.params)
    positive, boundary, fixed = (
        np.zeros(size, dtype=bool) if mask is None else mask
        for mask in (solution.positive, solution.boundary, solution.fixed)
    )
    return Estimate(
        solution.params,
        np.full((size, size), np.nan) if solution.bread is None else solution.bread,
        np.nan,
        solution.converged,
        solution.iterations,
        positive,
        boundary,
        np.zeros(size) if solution.diverging is None else solution.diverging,
        (np.zeros((0, size)), np.zeros(0)),
        fixed,
        size - int(fixed.sum()),
        solution.caveats,
        settings,
        solution.details,
        solution.bounds,
    )


def read_optimum(
    optimum: Optimum,
    space: ParameterSpace,
    names: list[str],
    constraints: tuple[Array, Array],
    settings: dict[str, Any],
    separation_remedy: str,
    has_profile: bool = True,
) -> Estimate:
    """Put the optimiser's result on the reported scale, with any caveats."""
    params = space.report(optimum.params)
    covariance = space.matrix @ optimum.covariance() @ space.matrix.T
    boundary = np.zeros(space.size, dtype=bool) if optimum.ends is None else optimum.ends.copy()
    caveats = []
    if optimum.at_boundary and space.variance is not None:
        boundary[space.variance] = True
        caveats.append(
            Caveat(
                "boundary",
                f"`{names[space.variance]}` is estimated at zero: the data show no dependence "
                "within clusters. It has no standard error, and the other results are those of "
                "the model without a cluster effect.",
            )
        )
    if optimum.on_bound and space.bounds is not None:
        index = space.bounds.index
        boundary[index] = True
        caveats.append(
            Caveat(
                "boundary",
                f"`{names[index]}` is estimated at {params[index]:g}, an end of its range "
                f"{space.bounds}. It has no standard error, and the other results take it as "
                "known.",
            )
        )
    fixed = _determined(optimum, space) & ~boundary
    for row, value in zip(*constraints, strict=True):
        if np.count_nonzero(row) == 1:
            params[row != 0] = value / row.sum()
    covariance[fixed | boundary] = 0.0
    covariance[:, fixed | boundary] = 0.0
    diverging = np.zeros(space.size)
    if optimum.outcome != "converged":
        advice = f"{PROFILE_ADVICE * has_profile}. {separation_remedy}"
        diverging, caveat = _diagnose(optimum, space, names, advice)
        caveats.append(caveat)
    return Estimate(
        params,
        (covariance + covariance.T) / 2,
        float(optimum.value),
        optimum.outcome == "converged",
        optimum.iterations,
        space.positive,
        boundary,
        diverging,
        constraints,
        fixed,
        len(optimum.subspace.free) + int(boundary.sum()),
        caveats,
        settings,
        bounds=space.bounds,
        correlations=space.correlations,
    )


def _determined(optimum: Optimum, space: ParameterSpace) -> Array:
    """Mask the reported parameters that the constraints fix."""
    basis = optimum.subspace.basis
    return (np.abs(space.matrix @ basis) <= 1e-10 * (np.abs(space.matrix) @ np.abs(basis))).all(1)


def _diagnose(
    optimum: Optimum, space: ParameterSpace, names: list[str], advice: str
) -> tuple[Array, Caveat]:
    """Tell an infinite coefficient from a search that failed, and name the parameters."""
    p = space.n_coefficients
    units = np.diag(space.matrix)
    # Far enough along a separating direction the gradient rounds to zero, and so does the step.
    is_flat = optimum.outcome == "stalled" and not optimum.step.any() and not space.positive.any()
    direction = space.report(optimum.params if is_flat else optimum.step) / units
    moving = np.abs(direction) > 0.01 * np.abs(direction).max()
    relative = np.abs(optimum.step) > 0.01 * optimum.params
    moving[space.positive] = relative[space.positive]
    is_large = np.abs(optimum.params[:p]).max(initial=0.0) > _DIVERGENT
    is_large &= optimum.outcome == "stalled" or optimum.iterations > 15
    if (optimum.outcome == "diverged" or is_large) and moving[:p].any() and not moving[p:].any():
        diverging = np.sign(direction) * moving
        where = ", ".join(
            f"`{names[j]}` ({'+' if direction[j] > 0 else '-'}inf)" for j in np.flatnonzero(moving)
        )
        return diverging, Caveat(
            "separation",
            f"There is no finite estimate of {where}: the likelihood keeps rising, as it does "
            "when a group has no events or always fails first. The value in `params` is only "
            f"where the search stopped{advice}",
        )
    named = np.flatnonzero(moving[p:]) + p if moving[p:].any() else np.flatnonzero(moving)
    where = ", ".join(f"`{names[j]}`" for j in named[:5]) or "the parameters"
    cause = {
        "maxiter": f"{where} still moved after {optimum.iterations} iterations. Raise `maxiter`, "
        "or simplify the model",
        "bad start": "the likelihood is not finite at the starting values. Leave out "
        "`start_params`, and look for extreme offsets",
    }.get(optimum.outcome, f"the data do not determine {where}. Simplify the model")
    return np.zeros(space.size), Caveat(
        "convergence", f"The fit did not converge, so do not use its results: {cause}."
    )


def link_boundary_caveats(link: Link, rows: Rows, estimate: Estimate) -> list[Caveat]:
    """Warn if a search under a linear link stopped where some row's linear form is zero."""
    level = link.base + estimate.params[: len(rows.exog)] @ rows.exog
    if not level.min() < 1e-3 * np.abs(level).mean():
        return []
    message = (
        "The likelihood is highest where the linear form is zero for some row. Standard errors "
        "mean nothing there: use the log link."
    )
    return [Caveat("boundary", message)]
