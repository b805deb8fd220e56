"""The least-squares estimators of ``BivariateAFT``: their options, solution and covariance."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...base.covariance import CovarianceEstimator, register
from ...base.estimate import Caveat, Covariance, Estimate, Solution
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.copulas import GumbelCopula
from ...core.copulas.copula_pairs import CopulaPairs, theta_bounds
from ...core.copulas.gumbel_squares import DEFAULT_MAXITER, DEFAULT_TOL, GumbelSquares
from ...core.least_squares.bennett_covariance import bennett_covariance
from ...core.optimise.constraints import Subspace
from ...core.optimise.newton import Optimum, maximise
from ...core.rows import Rows
from ..common.pairs import bennett_caveats
from .base import CopulaModel


def read_known(model: CopulaModel) -> dict[str, Any]:
    """Check ``shape`` and ``theta`` against the other options, and return them as plain floats."""
    estimator, shape, theta = (model._options[name] for name in ("estimator", "shape", "theta"))
    copula = model._copula
    if estimator == "mle" and (shape is not None or theta is not None):
        raise ValueError(
            "`shape` and `theta` are for estimator='bj' and 'bennett'. To hold a parameter in a "
            "likelihood, use fit_constrained, as in `fit_constrained({'theta': 0})`."
        )
    if estimator != "mle" and not isinstance(copula, GumbelCopula):
        raise ValueError(
            f"estimator={estimator!r} needs family='gumbel1' or 'gumbel2'. The {copula.name} "
            "family is fitted by estimator='mle'."
        )
    if theta is not None and not (
        isinstance(theta, Real) and copula.lower <= float(theta) <= copula.upper
    ):
        raise ValueError(
            f"In the {copula.name} family `theta` must be a number in {theta_bounds(copula, 0)}, "
            f"not {theta!r}."
        )
    if shape is not None and not model._free_shapes:
        raise ValueError("Exponential margins have shape 1. For another, use margins='weibull'.")
    return {
        "shape": None if shape is None else _read_shapes(shape, model._members),
        "theta": None if theta is None else float(theta),
    }


def _read_shapes(shape: Any, members: list[Any]) -> list[float]:
    if isinstance(shape, Mapping | pd.Series):
        values = [shape[member] for member in members] if set(shape.keys()) == set(members) else []
    else:
        values = list(shape) if np.ndim(shape) else [shape, shape]
    if len(values) != 2 or not all(isinstance(v, Real) and 0 < float(v) < np.inf for v in values):
        raise ValueError(
            f"`shape` must be a positive number, or one for each of the members {members}: a "
            "list in that order, or a dict."
        )
    return [float(value) for value in values]


def _known(model: CopulaModel) -> Array:
    """Return the shapes and theta as they were given, with NaN for those to be estimated."""
    shapes = (model._options["shape"] or [None, None]) if model._free_shapes else []
    return np.array([*shapes, model._options["theta"]], dtype=float)


def _first_stage(model: CopulaModel, rows: Rows) -> tuple[CopulaPairs, Optimum]:
    """Maximise the likelihood, holding what was given."""
    likelihood, known = model._kernel(rows), _known(model)
    space, given = likelihood.space, np.flatnonzero(~np.isnan(known))
    held = np.eye(space.size)[space.n_coefficients + given]
    subspace = Subspace.whole(space.size).constrained(held, known[given], space.positive)
    return likelihood, maximise(likelihood, None, subspace)


def _equations(model: CopulaModel, rows: Rows, params: Array) -> GumbelSquares:
    copula = model._copula
    assert isinstance(copula, GumbelCopula)
    return GumbelSquares(rows, copula, model._shapes(params), float(params[-1]))


def solve(
    model: CopulaModel, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
) -> Solution:
    """Estimate any unknown shapes and theta, and then solve for the coefficients."""
    p, known = len(rows.exog), _known(model)
    params = np.append(np.zeros(p), known)
    fixed, positive, boundary = np.zeros((3, len(params)), dtype=bool)
    fixed[p:], positive[p:-1], positive[-1] = ~np.isnan(known), True, model._copula.lower == 0
    caveats, failure = [], None
    if not fixed[p:].all():
        _, optimum = _first_stage(model, rows)
        params[p:] = optimum.params[p:]
        boundary[-1] = optimum.at_boundary or optimum.on_bound
        caveats += [model._boundary_caveat(params[-1])] if boundary[-1] else []
        if optimum.outcome != "converged":
            failure = "the likelihood that gives the shapes and theta has no maximum. Supply them"
    params[:p], converged, iterations = _equations(model, rows, params).solve(
        model._options["estimator"] == "bj",
        None if start is None else start[:p],
        DEFAULT_MAXITER if maxiter is None else maxiter,
        DEFAULT_TOL if tol is None else tol,
    )
    if not (converged or failure):
        failure = f"least squares found no solution in {iterations} iterations. Raise `maxiter`"
    if failure:
        message = (
            f"The fit did not converge, so do not use its results: {failure}, or look for a group "
            "in which a member has no events."
        )
        caveats.append(Caveat("convergence", message))
    return Solution(
        params,
        failure is None,
        iterations,
        positive,
        caveats=caveats,
        fixed=fixed,
        boundary=boundary,
        bounds=theta_bounds(model._copula, len(params) - 1),
    )


@register
class Bennett(CovarianceEstimator[CopulaModel]):
    """Bennett's covariance of the coefficients, which takes the shapes and theta as known."""

    name = "bennett"

    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, CopulaModel) and not model._traits().has_likelihood

    def compute(
        self, model: CopulaModel, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        rows, params = model._sample.rows, estimate.params
        p, (first, second) = len(rows.exog), rows.members()
        matrix = np.zeros((len(params), len(params)))
        with np.errstate(all="ignore"):
            moments = _equations(model, rows, params).moments(params[:p])
        matrix[:p, :p] = bennett_covariance(
            first.exog[: p // 2], first.status, second.status, moments
        )
        description = "completed moments, and the design of the pairs with events"
        if not estimate.fixed[p:].all():
            # Zero variances would imply that the estimated shapes and theta are known.
            likelihood, optimum = _first_stage(model, rows)
            with np.errstate(all="ignore"):
                influence = optimum.covariance()[p:] @ likelihood.scores(optimum.params)
            matrix[p:, p:] = influence @ influence.T
            description += "; the likelihood's sandwich for the other parameters"
        fault = "takes the shapes and theta as known, and is unreliable with censoring"
        caveats = bennett_caveats(matrix[:p, :p], rows, fault)
        return Covariance(matrix, self.name, description, caveats=caveats)
