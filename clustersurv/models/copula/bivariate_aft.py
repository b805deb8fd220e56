"""Accelerated failure times for pairs with two roles, joined by a copula."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...base.estimate import Caveat, Estimate, Solution
from ...base.requirements import Accepts
from ...base.simulation.populations import fitted_population
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.copulas import COPULAS
from ...core.effects import EffectDistribution
from ...core.parametric.curves import Curves
from ...core.parametric.error_distributions import ExtremeValue
from ...core.parametric.location_scale import LocationScale
from ...core.rows import Rows
from ...core.sampling.times import Population
from ...exceptions import DataError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..common.pairs import shared_design, unshared_columns, with_member_coefficients
from . import gumbel_estimators
from .base import CopulaModel
from .bivariate_aft_results import BivariateAFTResults

_ESTIMATORS = {
    "mle": "maximum likelihood",
    "bj": "Buckley-James least squares, centred",
    "bennett": "Bennett's least squares, uncentred",
}


class BivariateAFT(CopulaModel):
    r"""Weibull regression for pairs with two roles, with a copula for their dependence.

    In ``time + status ~ x | pair`` each pair has one row of each member. Coefficients are named
    ``<member>:<term>``, members in sorted order, and describe that member in the population of
    pairs. If a row is dropped, its partner is dropped too.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        pairs' labels. Most users call ``from_formula`` instead.
    family : {"clayton", "gumbel1", "gumbel2"}
        Kendall's tau can lie in [0, 1), [-0.36, 0] and [-0.22, 0.22] respectively.
    margins : {"weibull", "exponential"}
        Each member has its own shape, which is 1 for the exponential.
    estimator : {"mle", "bj", "bennett"}
        Maximum likelihood, or for a Gumbel family least squares on completed log times. "bj" is
        consistent, but less precise than "mle". "bennett" takes the errors' mean as zero, so it
        is biased, and warns. These two need covariates that the members share, and no weights.
    shape : float, pair of floats or dict by member, optional
        For least squares, the known shapes. By default, their maximum likelihood estimates.
    theta : float, optional
        The same for the copula's parameter. For "mle", use ``fit_constrained``.
    **data
        ``member`` (required: what tells a pair's rows apart), ``offset``, ``weights`` (constant
        within pairs) and ``missing``.

    Notes
    -----
    Member j has :math:`\log T_j = \text{Intercept}_j + x_j'\beta_j + W_j / \text{shape}_j`, with
    W minimum extreme value. Its cumulative hazard is :math:`a = e^{W_1}` or :math:`b = e^{W_2}`,
    and the chance that both members survive is

    .. math::

        \text{clayton:} \quad & (e^{\theta a} + e^{\theta b} - 1)^{-1/\theta}, & \theta \ge 0 \\
        \text{gumbel1:} \quad & e^{-a - b - \theta ab}, & 0 \le \theta \le 1 \\
        \text{gumbel2:} \quad & e^{-a - b} [1 + \theta (1 - e^{-a})(1 - e^{-b})], & |\theta| \le 1

    The members are independent at ``theta = 0``. The Gumbel families, and least squares for them,
    are those of Bennett. "gumbel2" is also called the Farlie-Gumbel-Morgenstern copula; neither
    is the Gumbel-Hougaard one.

    ``cov_type`` is "robust" by default for "mle". For least squares it is "bootstrap", which
    estimates the shapes and theta afresh unless they are given, or "bennett", her formula, which
    warns.

    References
    ----------
    - Gumbel, E. J. (1960). Bivariate exponential distributions. Journal of the American Statistical
      Association, 55, 698-707.
    - Clayton, D. G. (1978). A model for association in bivariate life tables and its application in
      epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
      141-151.
    - Huster, W. J., Brookmeyer, R. and Self, S. G. (1989). Modelling paired survival data with
      covariates. Biometrics, 45, 145-156.
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> model = cs.BivariateAFT.from_formula("time + status ~ adult | id", eyes, member="member")
    >>> res = model.fit()
    >>> res.params[["control:adult", "treated:adult", "theta"]].round(2).tolist()
    [-0.45, 0.59, 1.0]
    >>> round(res.kendall_tau, 2)
    0.33
    """

    _accepts = Accepts(cluster_role="pair", weights="cluster")
    _choices: ClassVar = {
        "family": COPULAS,
        "margins": ("weibull", "exponential"),
        "estimator": _ESTIMATORS,
    }
    _per_row: ClassVar = {"member": True}
    _results_class = BivariateAFTResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        family: str = "clayton",
        margins: str = "weibull",
        estimator: str = "mle",
        shape: Any = None,
        theta: float | None = None,
        **data: Any,
    ) -> None:
        options: dict[str, Any] = {"family": family, "margins": margins, "estimator": estimator}
        options |= {"shape": shape, "theta": theta}
        super().__init__(endog, exog, status, groups, options, data)
        self._options |= gumbel_estimators.read_known(self)

    @property
    def _is_mle(self) -> bool:
        return self._options["estimator"] == "mle"

    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits(), has_likelihood=self._is_mle, has_scores=self._is_mle, risk_sign=-1
        )

    def _default_cov_type(self) -> str:
        return "robust" if self._is_mle else "bootstrap"

    def _title(self) -> str:
        margins = self._options["margins"].capitalize()
        return f"{margins} accelerated failure times for pairs, with a {self._copula.name} copula"

    def _facts(self) -> list[tuple[str, str]]:
        return [("Estimator", _ESTIMATORS[self._options["estimator"]])]

    def _nested_values(self) -> dict[str, float]:
        return {f"{member}:shape": 1.0 for member in self._members}

    def _ancillary(self) -> dict[str, str]:
        shapes = dict.fromkeys(self._nested_values() if self._free_shapes else (), "")
        return shapes | {"theta": "of the copula"}

    def _ratios(self) -> dict[str, Ratio]:
        return {"time": Ratio(1)}

    def _log_ratio_factors(self, kind: str, params: Array) -> tuple[Array, Array]:
        if kind != "hazard":
            return super()._log_ratio_factors(kind, params)
        slopes, p = np.array(self._slopes, dtype=np.intp), len(self._sample.names)
        member = 2 * slopes // p
        factors = -self._shapes(params)[member]
        gradient = factors[:, None] * np.eye(len(params))[slopes]
        if self._free_shapes:
            gradient[np.arange(len(slopes)), p + member] = -params[slopes]
        return factors, gradient

    def _check_risk_sets(self, what: str) -> None:
        raise ValueError(
            f"{what} is not available for BivariateAFT. Fit CoxPH with the member in `strata()` "
            "and the pair after the bar."
        )

    def _population(self, params: Array) -> tuple[Population, Array | float]:
        member = self._require_data().rows.extras["member"]
        return fitted_population(self, params, (self._copula, float(params[-1]), member))

    def _prepare(self, sample: Sample) -> Sample:
        sample = with_member_coefficients(sample, "BivariateAFT")
        if not self._is_mle:
            who = f"estimator={self._options['estimator']!r}"
            shared_design(sample, who, "estimator='mle'")
            if sample.rows.weights is not None:
                raise DataError(f"{who} cannot use weights. Use estimator='mle'.")
        unshared, (one, other) = unshared_columns(sample), sample.rows.members()
        if np.any(one.offset != other.offset):
            unshared.append("the offset")
        return replace(sample, model_constants=sample.model_constants | {"unshared": unshared})

    def _caveats(self) -> list[Caveat]:
        if self._options["estimator"] != "bennett":
            return []
        message = (
            "Bennett's iteration takes the errors' mean as zero, but it is -0.577 / shape. "
            "Intercepts and predicted times are too low, censoring biases the slopes too, and "
            "more pairs do not cure it. Use estimator='mle' or 'bj'."
        )
        return [Caveat("bias", message)]

    def _amended(self, estimate: Estimate) -> Estimate:
        others = [caveat for caveat in estimate.caveats if caveat.kind != "boundary"]
        at_end = [self._boundary_caveat(estimate.params[-1])] if estimate.boundary[-1] else []
        return replace(estimate, caveats=at_end + others)

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        return gumbel_estimators.solve(self, rows, start, maxiter, tol)

    def _curves(self, params: Array, new: NewData, effects: EffectDistribution | None) -> Curves:
        eta = new.linear(params[: len(new.exog)])
        return Curves(LocationScale(ExtremeValue(), 2), eta, 1 / self._shapes(params), new.member)
