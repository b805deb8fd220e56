"""The base of every model: derivatives on the reported scale, and fitting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.optimise.constraints import Subspace
from ..core.optimise.likelihood import Evaluation
from ..core.optimise.newton import DEFAULT_MAXITER, DEFAULT_TOL, Optimum, maximise
from ..core.optimise.peaks import highest_peak, may_have_other_peaks
from ..core.optimise.warm_start import warm_start
from ..core.rows import Rows
from ..exceptions import DataError
from ..formula.parse import linear_constraints
from . import covariance, optimisers
from .estimate import (
    Estimate,
    edge_of_link,
    read_optimum,
    read_solution,
)
from .missing_codes import missing_code_caveats
from .requirements import (
    check_choice,
    has_fractional_weights,
)
from .results import predictions as prediction
from .results.results import SurvivalResultsWrapper
from .specification import Specification


class SurvivalModel(Specification):
    """A model fills in the hooks of ``Specification``; its likelihood and its fit are here."""

    def _as_params(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"Expected {len(names)} parameters: {', '.join(names)}.")
        return values

    @np.errstate(all="ignore")
    def _evaluate(self, params: Any) -> Evaluation:
        space, params = self._likelihood.space, self._as_params(params)
        if not space.allows(params):
            return Evaluation.impossible(space.size)
        value, gradient, hessian = self._likelihood.evaluate(space.working(params))
        slope = space.inverse
        return Evaluation(value, gradient @ slope, slope.T @ hessian @ slope)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at ``params``, given as they are reported."""
        value = self._evaluate(params).value
        return float(value) if np.isfinite(value) else -np.inf

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood."""
        return self._evaluate(params).gradient

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of the log-likelihood."""
        return self._evaluate(params).hessian

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Return the gradient by independent unit: clusters in sorted order, or else rows.

        A penalty belongs to no unit, and is left out.
        """
        space = self._likelihood.space
        with np.errstate(all="ignore"):
            scores = self._likelihood.scores(space.working(self._as_params(params)))
        return scores.T @ space.inverse

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
    ) -> Array:
        """Predict at any ``params``, from a ready-made design. See the results' ``predict``."""
        request = prediction.Request.read(self, exog, False, which, times, q, False, {})
        params = self._as_params(params)
        return np.asarray(request.shaped(request.evaluate(self, params, self._prior(params))))

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool | None = None,
        tol: float | None = None,
        disp: bool = False,
    ) -> SurvivalResultsWrapper:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : array_like or Series, optional
            A starting point on the reported scale. The default is nearly always enough.
        method : str
            "newton", or one of statsmodels' "bfgs", "lbfgs", "nm", "cg", "ncg", "powell",
            "basinhopping" and "minimize". These can stop short and call it success, so Newton's
            method checks their answer and finishes the job if need be.
        maxiter : int, optional
            The most iterations of each search; 100 by default for a likelihood.
        cov_type : {"nonrobust", "robust", "cluster", "bootstrap"}, optional
            "robust" is the sandwich over the model's independent units, with no small-sample
            factor. It is the default where the bar means robust errors, and with fractional
            weights. "cluster" sums over coarser groups. "bootstrap" refits on resamples of the
            clusters. Some models have types of their own.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column name, a Series or an array. For "bootstrap",
            ``n_boot`` (500), ``seed`` (0), ``n_jobs`` and ``progress`` (shown after five seconds).
        use_t : bool, optional
            Use t and F distributions, on one degree of freedom fewer than there are clusters.
        tol : float, optional
            A likelihood's search stops when the Newton decrement ``g' I^-1 g`` is below this
            (1e-10 by default) and the next step would move no row's predictor by more than 1000
            times this.
        disp : bool
            Print how the search ended.

        Returns
        -------
        results
            Wrapped results; see ``summary()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney)
        >>> round(model.fit().llf, 4)
        -332.1878
        """
        unconstrained = np.zeros((0, len(self.exog_names))), np.zeros(0)
        return self._fit(
            unconstrained, start_params, method, maxiter, cov_type, cov_kwds, use_t, tol, disp
        )

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> SurvivalResultsWrapper:
        """Estimate the parameters under linear constraints.

        Parameters
        ----------
        constraints : dict, str or tuple
            ``{"rx": 0}``, ``"rx = 0, shape = 1"``, ``"a = b"``, or (R, q) for ``R params = q``.
        start_params, **fit_kwds
            As in ``fit``.

        Returns
        -------
        results
            A fixed parameter has a standard error of zero, and does not count in the AIC.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney)
        >>> round(model.fit_constrained({"shape": 1}).llf, 4)
        -333.2481
        """
        return self._fit(self._read_constraints(constraints), start_params, **fit_kwds)

    def _read_constraints(self, constraints: Any) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", over="ignore"):
            rows, values = linear_constraints(constraints, self.exog_names)
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            raise ValueError(
                f"The constraint {constraints!r} holds an infinite or missing number. Give finite "
                "values."
            )
        return rows, values

    def _subspace(self, constraints: tuple[Array, Array]) -> Subspace:
        space = self._likelihood.space
        rows, values = constraints
        subspace = Subspace.whole(space.size).constrained(
            rows @ space.matrix, values, space.positive
        )
        for j in np.flatnonzero(space.positive & ~subspace.basis.any(axis=1)):
            if subspace.origin[j] < 0 or (subspace.origin[j] == 0 and j != space.variance):
                raise ValueError(f"`{self.exog_names[j]}` must be positive.")
        if space.bounds is not None and not subspace.basis[space.bounds.index].any():
            self._check_bounds(subspace.origin, "")
        return subspace

    def _check_bounds(self, params: Array, prefix: str) -> None:
        bounds = self._likelihood.space.bounds
        if bounds is not None and not bounds.allows(params[bounds.index]):
            raise ValueError(f"{prefix}`{self.exog_names[bounds.index]}` must lie in {bounds}.")

    def _read_start(self, start_params: Any) -> Array | None:
        if start_params is None:
            return None
        start = self._as_params(start_params)
        for j in np.flatnonzero(~np.isfinite(start)):
            raise ValueError(
                f"`start_params` must be finite, but `{self.exog_names[j]}` is {start[j]}. Give a "
                "number, or leave `start_params` out."
            )
        return start

    def _start(self, start_params: Any) -> Array:
        space = self._likelihood.space
        if start_params is None:
            return self._likelihood.start()
        start = space.working(self._as_params(start_params))
        if space.variance is not None and start[space.variance] == 0:
            start[space.variance] = self._likelihood.start()[space.variance]
        for j in np.flatnonzero(space.positive & ~(start > 0)):
            raise ValueError(f"The start of `{self.exog_names[j]}` must be positive.")
        self._check_bounds(start, "The start of ")
        return start

    def _warm_start(self) -> Array | None:
        try:
            return warm_start(self._sample.rows, self._kernel, self._likelihood)
        except DataError:
            return None  # a model may refuse a part of the data although it takes the whole

    def _maximise(self, constraints: tuple[Array, Array], start_params: Any = None) -> Optimum:
        """Refit quietly, for a test or an interval."""
        subspace = self._subspace(constraints)
        found = maximise(self._likelihood, self._start(start_params), subspace)
        return self._highest_peak(found, subspace, DEFAULT_MAXITER, DEFAULT_TOL)

    def _highest_peak(
        self, found: Optimum, subspace: Subspace, maxiter: int, tol: float
    ) -> Optimum:
        """Return a higher maximum than ``found`` if the model knows where to look for one."""
        if not may_have_other_peaks(self._sample.rows, found):
            return found
        return highest_peak(self._likelihood, found, subspace, self._sample.rows, maxiter, tol)

    def _default_cov_type(self) -> str:
        return "robust" if self._likelihood_ignores_design() else "nonrobust"

    def _likelihood_ignores_design(self) -> bool:
        """Say whether clusters or sampling weights make the likelihood a working one only."""
        clustered = self._accepts.cluster_role == "robust" and "groups" in self._sample.labels
        return clustered or has_fractional_weights(self._sample)

    def _fit(
        self,
        constraints: tuple[Array, Array],
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        tol: float | None = None,
        disp: bool = False,
    ) -> SurvivalResultsWrapper:
        check_choice("method", method, ("newton", *self._own_methods, *optimisers.METHODS))
        cov_type = cov_type or self._default_cov_type()
        covariance.check_request(self, cov_type, cov_kwds or {})
        start = self._read_start(start_params)
        if self._has_likelihood:
            estimate = self._maximum(constraints, start, method, maxiter, tol)
        else:
            if len(constraints[1]) or method != "newton":
                self._require_likelihood()
            with np.errstate(all="ignore"):
                solution = self._solve(self._require_data().rows, start, maxiter, tol)
            estimate = read_solution(
                solution, {"optimizer": method, "maxiter": maxiter, "tol": tol}
            )
        caveats = missing_code_caveats(self._sample) + self._caveats() + estimate.caveats
        estimate = replace(estimate, caveats=caveats)
        errors = covariance.compute(self, estimate, cov_type, cov_kwds or {})
        for caveat in estimate.caveats + errors.caveats:
            caveat.issue()
        if disp:
            ending = "Converged" if estimate.converged else "Stopped without converging"
            print(f"{ending} after {estimate.iterations} iterations")
        return SurvivalResultsWrapper(self._results_class(self, estimate, errors, bool(use_t)))

    def _maximum(
        self,
        constraints: tuple[Array, Array],
        start_params: Any,
        method: str,
        maxiter: int | None,
        tol: float | None,
    ) -> Estimate:
        maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
        tol = DEFAULT_TOL if tol is None else tol
        likelihood, subspace = self._likelihood, self._subspace(constraints)
        pilot = self._warm_start() if start_params is None and maxiter > 0 else None
        start, searched = self._start(start_params) if pilot is None else pilot, 0
        if method != "newton":
            start, searched = self._search(method, start, subspace, maxiter)
        optimum = maximise(likelihood, start, subspace, maxiter, tol)
        own_start = start_params is None and pilot is None
        if optimum.outcome != "converged" and not own_start and maxiter > 0:
            # A wild start can strand the search on a plateau, which looks like separation.
            fresh = maximise(likelihood, None, subspace, maxiter, tol)
            optimum = fresh if fresh.outcome in ("converged", "diverged") else optimum
        first = optimum
        if maxiter > 0:
            optimum = self._highest_peak(first, subspace, maxiter, tol)
        has_peaks = optimum is not first
        optimum = replace(optimum, iterations=optimum.iterations + searched)
        settings = {"optimizer": method, "maxiter": maxiter, "tol": tol}
        estimate = read_optimum(
            optimum,
            likelihood.space,
            self.exog_names,
            constraints,
            settings,
            self._separation_remedy,
        )
        if has_peaks:
            estimate = replace(estimate, details={"lower_peak": float(first.value)})
        if self._link.power and not estimate.converged:
            edge = edge_of_link(self._link, self._sample.rows, estimate)
            return replace(estimate, caveats=estimate.caveats + edge)
        return estimate

    def _search(
        self, method: str, start: Array, subspace: Subspace, maxiter: int
    ) -> tuple[Array, int]:
        """Run a method other than Newton's. Return where it stops, and after how many steps."""
        return optimisers.search(self._likelihood, start, subspace, method, maxiter, self.nobs)

    def _refit(self, estimate: Estimate, rows: Rows) -> Array | None:
        """Estimate again on resampled rows, or return None if they give no estimate."""
        if not self._has_likelihood:
            solution = self._solve(rows, None, None, None)
            return solution.params if solution.converged else None
        likelihood, (matrix, values) = self._kernel(rows), estimate.constraints
        space = likelihood.space
        subspace = Subspace.whole(space.size).constrained(
            matrix @ space.matrix, values, space.positive
        )
        optimum = maximise(likelihood, space.working(estimate.params), subspace)
        if "lower_peak" in estimate.details:
            optimum = highest_peak(likelihood, optimum, subspace, rows)
        params, variance = space.report(optimum.params), np.diag(estimate.model_covariance)
        # A column that the resample made constant has only rounding noise left to fit.
        wild = (variance > 0) & ~space.positive & ((params - estimate.params) ** 2 > 1e8 * variance)
        return params if optimum.outcome == "converged" and not wild.any() else None

    def _influence(self, estimate: Estimate) -> Array:
        """Return how far each independent unit pulls the estimates: (k, units)."""
        return estimate.model_covariance @ self.score_obs(estimate.params).T
