"""The base of every model: fitting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..core.arrays import Array
from ..core.optimise.constraints import Subspace
from ..core.optimise.likelihood import Likelihood
from ..core.optimise.newton import DEFAULT_MAXITER, DEFAULT_TOL, maximise
from ..core.optimise.warm_start import warm_start
from ..exceptions import DataError
from . import optimisers
from .covariance import find_estimator
from .estimate import Estimate, link_boundary_caveats, read_optimum, read_solution
from .missing_codes import missing_code_caveats
from .prediction.request import Request
from .requirements import check_choice
from .results.results import SurvivalResults, SurvivalResultsWrapper
from .specification import Specification


class SurvivalModel(Specification):
    """A model fills in the hooks of ``Specification``; fitting it is the same for all."""

    _results_class: type[SurvivalResults] = SurvivalResults
    #: Values of ``fit(method=...)`` that the model implements in ``_search``.
    _own_methods: ClassVar[tuple[str, ...]] = ()

    def _separation_remedy(self) -> str:
        """Say what to do about an infinite coefficient."""
        return "Merging levels or removing the term also cures it."

    def _amended(self, estimate: Estimate) -> Estimate:
        """Add a model's own findings to the maximum of its likelihood."""
        return estimate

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
        request = Request.read(self, exog, False, which, times, q, False, {})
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
            method checks their answer and continues from it if need be.
        maxiter : int, optional
            The most iterations of each search; 100 by default for a likelihood.
        cov_type : {"nonrobust", "robust", "cluster", "small_sample", "jackknife", "bootstrap"}
            "robust" is the sandwich over the model's independent units, with no small-sample
            factor. It is the default where the bar means robust errors, and with sampling
            weights. "cluster" sums over coarser groups. With under 30 clusters use "small_sample",
            the bias-reduced sandwich, or "jackknife", which refits without each cluster: both
            bring t and F tests, on the results' ``df_inference``. "bootstrap" refits on resamples
            of the clusters. Some models have types of their own.
        cov_kwds : dict, optional
            For "cluster", and optionally "small_sample" and "jackknife", ``groups``: a column name,
            a Series or an array. For "bootstrap", ``n_boot`` (500) and ``seed`` (0). For it and
            "jackknife", ``n_jobs`` and ``progress`` (shown after five seconds).
        use_t : bool, optional
            Use t and F distributions, on one degree of freedom fewer than there are clusters.
            Without clusters it is the rows less the free parameters. "small_sample" and
            "jackknife" use them by default, with degrees of freedom of their own; ``False`` gives
            normal and chi-square tests there too. The standard errors stay as they are.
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
        return self._fit(
            self._own_constraints(),
            start_params,
            method,
            maxiter,
            cov_type,
            cov_kwds,
            use_t,
            tol,
            disp,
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
        own, given = self._own_constraints(), self._read_constraints(constraints)
        both = np.vstack([own[0], given[0]]), np.append(own[1], given[1])
        return self._fit(both, start_params, **fit_kwds)

    def _own_constraints(self) -> tuple[Array, Array]:
        """Return R and q of ``R params = q``, for parameters that an option fixes."""
        return np.zeros((0, len(self.exog_names))), np.zeros(0)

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

    def _warm_start(self, likelihood: Likelihood) -> Array | None:
        try:
            return warm_start(self._sample.rows, self._kernel, likelihood)
        except DataError:
            return None  # a model may refuse a part of the data although it takes the whole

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
        estimator = find_estimator(self, cov_type)
        estimator.check(cov_kwds or {})
        start = self._read_start(start_params)
        if self._traits().has_kernel:
            estimate = self._amended(self._maximum(constraints, start, method, maxiter, tol))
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
        covariance = estimator.estimate(self, estimate, cov_kwds or {})
        for caveat in estimate.caveats + covariance.caveats:
            caveat.issue()
        if disp:
            ending = "Converged" if estimate.converged else "Stopped without converging"
            print(f"{ending} after {estimate.iterations} iterations")
        use_t = covariance.df is not None if use_t is None else bool(use_t)
        return SurvivalResultsWrapper(self._results_class(self, estimate, covariance, use_t))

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
        likelihood, subspace = self._likelihood.for_search(), self._subspace(constraints)
        warm = self._warm_start(likelihood) if start_params is None and maxiter > 0 else None
        start, searched = self._start(start_params) if warm is None else warm, 0
        if method != "newton":
            start, searched = self._search(method, start, subspace, maxiter)
        optimum = maximise(likelihood, start, subspace, maxiter, tol)
        own_start = start_params is None and warm is None
        if optimum.outcome != "converged" and not own_start and maxiter > 0:
            # From a poor start the search can stop in a flat region, which looks like separation.
            fresh = maximise(self._likelihood.for_search(), None, subspace, maxiter, tol)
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
            self._separation_remedy(),
            has_profile=self._traits().has_likelihood,
        )
        if has_peaks:
            estimate = replace(estimate, details={"lower_peak": float(first.value)})
        if self._link.power and not estimate.converged:
            edge = link_boundary_caveats(self._link, self._sample.rows, estimate)
            return replace(estimate, caveats=estimate.caveats + edge)
        return estimate

    def _search(
        self, method: str, start: Array, subspace: Subspace, maxiter: int
    ) -> tuple[Array, int]:
        """Run a method other than Newton's. Return where it stops, and after how many steps."""
        return optimisers.search(self._likelihood, start, subspace, method, maxiter, self.nobs)
