"""Marginal hazards of repeated times, by estimating equations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...base.estimate import Caveat, Solution, read_optimum
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio, SurvivalCurves
from ...core.arrays import Array, inverse
from ...core.cox.partial import PartialLikelihood
from ...core.effects import EffectDistribution
from ...core.gee.equations import (
    CoxEquations,
    Equations,
    Linearised,
    ParametricEquations,
    Weighting,
)
from ...core.gee.working_correlation import STRUCTURES
from ...core.optimise.likelihood import ParameterSpace
from ...core.optimise.newton import maximise
from ...core.parametric.baselines import BASELINES
from ...core.parametric.hazards import ProportionalHazards
from ...core.risk_sets import RiskSets
from ...core.rows import Rows
from ...core.small_sample import ClusterInformation
from ...exceptions import DataError, FormulaError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..common.hazard_models import hazard_model_ratios
from ..common.strata import without_levels
from ..cox.curves import BreslowModel
from .results import CoxGEEResults, GEEResults
from .series import censoring_caveats, check_weighting, number_occasions

_MAXITER, _TOL = 200, 1e-9


class SurvivalGEE(BreslowModel):
    r"""Population-averaged hazards for repeated times, weighted by a working correlation.

    In ``time + status ~ x | subject`` each subject gives a series of times, each measured from
    its own origin. The correlation only weights the equations: if it is wrong the estimates lose
    precision, but they and the robust errors stay valid.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design (with a column of ones, unless the baseline is "cox"), 1 for an event
        and 0 for censoring, and the subjects. Most users call ``from_formula`` instead.
    occasion : str or array_like, optional
        Each row's occasion, as a whole number. A lag is a difference of these, so some may be
        missing from a series.
    baseline : {"weibull", "exponential", "cox"}
        "cox" leaves the baseline unspecified, with Breslow's rule for ties. It takes
        ``strata(episode)`` for a baseline per occasion.
    corr : {"ar1", "ma1", "exchangeable", "toeplitz", "unstructured", "independence"}, optional
        By default "ar1" with ``occasion`` and "exchangeable" without.
    weighting : {"correlation", "optimal", "hasan"}
        The last two weight by the covariance of the censored residuals under the exponential
        process that ``corr`` names. They need exponential margins and ``censor_time``; without it
        "hasan" is inconsistent, and warns.
    censor_time : str or array_like, optional
        When each row would have been censored, whether or not it had its event.
    rho : float, optional
        The process's parameter for those two weightings. By default it is estimated.
    **data
        ``strata``, ``offset``, ``missing``, and ``weights`` with their ``weight_type``. A weight
        must be constant within a subject. It multiplies the subject's equations and its part in
        the working correlation; the robust errors take each subject as one unit.

    Notes
    -----
    With :math:`H = t^{\text{shape}} \exp(x'\beta)`, residuals :math:`M = \delta - H` and working
    correlation :math:`R_k` for subject k, the coefficients solve

    .. math:: \sum_k X_k' R_k^{-1} M_k = 0,

    and the shape solves :math:`\sum (\delta + M \log H) = 0`. With "cox" these are the equations
    of Cai and Prentice. The method follows Hasan (2001). There is no likelihood.

    ``fit`` takes ``cov_type="robust"`` (the default), ``"cluster"``, ``"bootstrap"``, and for few
    subjects ``"small_sample"`` and ``"jackknife"``; for parametric baselines ``"bias_reduced"``;
    and for the
    exponential ``"naive"`` and, without censoring, ``"robust_expected"`` (as R's geepack).
    It stops when no log hazard moves by ``tol`` (1e-9), within ``maxiter`` (200) passes.

    References
    ----------
    - Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
      models. Biometrika, 73, 13-22.
    - Cai, J. and Prentice, R. L. (1995). Estimating equations for hazard ratio parameters based on
      correlated failure time data. Biometrika, 82, 151-164.
    - Hasan, M. T. (2001). Analyzing Longitudinally Correlated Failure Time Data: A Generalized
      Estimating Equation Approach. MSc thesis, Memorial University of Newfoundland.

    Examples
    --------
    >>> import clustersurv as cs
    >>> pairs = cs.datasets.load("kidney_hasan").query("complete == 1")
    >>> res = cs.SurvivalGEE.from_formula(
    ...     "time ~ 0 + sex | id", pairs, occasion="episode", baseline="exponential"
    ... ).fit(cov_type="small_sample")
    >>> print(round(res.params["sex"], 4), round(res.correlation["lag1"], 4))
    -2.9814 0.4356
    """

    _accepts = Accepts(cluster_role="series", weights="cluster", strata=True, zero_time=True)
    _choices: ClassVar = {
        "baseline": ("weibull", "exponential", "cox"),
        "corr": (None, *STRUCTURES),
        "weighting": ("correlation", "optimal", "hasan"),
    }
    _per_row: ClassVar = {"occasion": True, "censor_time": False}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        occasion: Any = None,
        baseline: str = "weibull",
        corr: str | None = None,
        weighting: str = "correlation",
        censor_time: Any = None,
        rho: float | None = None,
        **data: Any,
    ) -> None:
        options = {"baseline": baseline, "corr": corr, "weighting": weighting, "rho": rho}
        data |= {"occasion": occasion, "censor_time": censor_time}
        super().__init__(endog, exog, status, groups, options, data)
        self._results_class = CoxGEEResults if self._is_cox else GEEResults

    @classmethod
    def _reads_intercept(cls, options: dict[str, Any]) -> bool:
        return options.get("baseline") != "cox"

    @property
    def _is_cox(self) -> bool:
        return self._options["baseline"] == "cox"

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), has_likelihood=False)

    def _title(self) -> str:
        return f"{self._options['baseline'].capitalize()} hazards by estimating equations"

    def _ancillary(self) -> dict[str, str]:
        return {"shape": ""} if self._options["baseline"] == "weibull" else {}

    def _ratios(self) -> dict[str, Ratio]:
        return hazard_model_ratios(self._options["baseline"], self._sample)

    def _default_cov_type(self) -> str:
        return "robust"

    def _prepare(self, sample: Sample) -> Sample:
        options = self._options
        if options["corr"] is None:
            options["corr"] = "ar1" if "occasion" in sample.labels else "exchangeable"
        sample = number_occasions(sample, options["corr"])
        check_weighting(sample, options)
        if self._is_cox:
            return without_levels(sample)
        if sample.rows.strata is not None:
            raise FormulaError(
                "Strata need baseline='cox'. With a parametric one, use them as a covariate."
            )
        if not sample.rows.time.all():
            raise DataError(
                f"`{sample.time_name}` is zero in {sample.some_rows(sample.rows.time == 0)}, and a "
                "parametric baseline needs positive times. baseline='cox' takes zeros."
            )
        return super()._prepare(sample)

    def _caveats(self) -> list[Caveat]:
        return censoring_caveats(self._sample.rows, self._options["weighting"])

    def _equations_of(self, rows: Rows) -> Equations:
        weighting = Weighting(*(self._options[name] for name in ("corr", "weighting", "rho")))
        if self._is_cox:
            return CoxEquations(rows, weighting)
        return ParametricEquations(rows, weighting, bool(self._ancillary()))

    @cached_property
    def _equations(self) -> Any:
        return self._equations_of(self._require_data().rows)

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        equations = self._equations if rows is self._sample.rows else self._equations_of(rows)
        space, names = equations.independent.space, self.exog_names
        plain = maximise(equations.independent)
        if plain.outcome != "converged":
            unconstrained = np.zeros((0, space.size)), np.zeros(0)
            remedy = self._separation_remedy()
            failed = read_optimum(plain, space, names, unconstrained, {}, remedy, has_profile=False)
            params, passes, caveats, diverging = plain.params, 0, failed.caveats, failed.diverging
        else:
            first = plain.params if start is None else space.working(start)
            params, passes, step = equations.solve(
                first, _MAXITER if maxiter is None else maxiter, _TOL if tol is None else tol
            )
            caveats = [] if step is None else [_convergence_caveat(names, step, passes)]
            diverging = None
        converged, at = not caveats, equations.linearise(params)
        if at.weights.shrinkage:
            message = (
                "The working correlation was not safely positive definite, and was shrunk by "
                f"{at.weights.shrinkage:.3f} towards independence. Try a simpler `corr`."
            )
            caveats.append(Caveat("boundary", message))
        occasions = self._sample.model_constants["occasions"]
        details = at.weights._asdict() | {"names": equations.structure.names(occasions)}
        del details["columns"]
        bread = space.matrix @ inverse(at.slope) @ self._equation_scale(space.matrix).T
        params = space.report(params)
        return Solution(
            params, converged, passes, space.positive, bread, caveats, details, diverging
        )

    def _equation_scale(self, matrix: Array) -> Array:
        """Relate the equations on the working design to those on the user's."""
        p, scale = len(self._sample.names), np.eye(len(matrix))
        scale[:p, :p] = matrix[:p, :p]
        return scale

    def _linearised(self, params: Array) -> tuple[Array, Linearised]:
        working = self._equations.independent.space.working(self._as_params(params))
        return working, self._equations.linearise(working)

    def score_obs(self, params: Any) -> Array:
        """Return each subject's term of the estimating equations, subjects in sorted order.

        Parameters
        ----------
        params : array_like or Series
            As they are reported.

        Returns
        -------
        ndarray
            A row per subject, and a column per parameter.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.SurvivalGEE.from_formula("time + status ~ female | id", kidney)
        >>> model.score_obs(model.fit().params).shape
        (38, 3)
        """
        working, at = self._linearised(params)
        scale = self._equation_scale(self._equations.independent.space.matrix)
        return self._equations.terms(working, at.weights).T @ inverse(scale)

    def score(self, params: Any) -> Array:
        """Return the estimating equations, with the working correlation estimated at ``params``.

        Parameters
        ----------
        params : array_like or Series
            As they are reported.

        Returns
        -------
        ndarray
            A value per parameter, which is zero at the estimate.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.SurvivalGEE.from_formula("time + status ~ female | id", kidney)
        >>> bool(abs(model.score(model.fit().params)).max() < 1e-6)
        True
        """
        return self.score_obs(params).sum(axis=0)

    def _cluster_information(
        self, params: Array, groups: Array | None
    ) -> tuple[ClusterInformation, ParameterSpace]:
        space = self._equations.independent.space
        return self._equations.cluster_information(space.working(params), groups), space

    def _family(self) -> ProportionalHazards:
        return ProportionalHazards(BASELINES[self._options["baseline"]]())

    @cached_property
    def _partial(self) -> PartialLikelihood:
        rows = self._require_data().rows
        return PartialLikelihood(rows, RiskSets.of(rows), "breslow")

    def _expected_events(self, params: Array) -> Array | None:
        if not self._is_cox:
            return None
        return self._partial.expected_events(self._partial.space.working(params))

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> SurvivalCurves:
        if self._is_cox:
            return self._step_curves(params, new)
        return super()._curves(params, new, effects)


def _convergence_caveat(names: list[str], step: Array, passes: int) -> Caveat:
    name = names[int(np.argmax(np.nan_to_num(np.abs(step), nan=np.inf)))]
    return Caveat(
        "convergence",
        f"The fit did not converge, so do not use its results: `{name}` still moved after {passes} "
        "passes. Raise `maxiter`, or use a simpler `corr` or weighting.",
    )
