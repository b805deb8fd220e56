"""Least squares for censored pairs whose members have their own coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ...base.covariance import CovarianceEstimator, register
from ...base.estimate import Caveat, Covariance, Estimate, Solution
from ...base.requirements import Accepts
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.least_squares.bennett_covariance import bennett_covariance
from ...core.least_squares.joint_imputation import MAX_PAIRS, JointRule
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample
from ..common.pairs import bennett_caveats, shared_design, with_member_coefficients
from .base import LINKS
from .bivariate_buckley_james_results import BivariateBuckleyJamesResults
from .paired import PairedLeastSquares

_DEFAULT_RULE = JointRule("marginal", "bennett", 1)


class BivariateBuckleyJames(PairedLeastSquares):
    r"""Buckley-James regression for pairs with two roles, such as a treated and a control eye.

    In ``time + status ~ x | pair`` each pair has one row of each member. Coefficients are named
    ``<member>:<term>``, members in sorted order. If a row is dropped, its partner is dropped too.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        pairs' labels. Most users call ``from_formula`` instead.
    link : {"log", "identity"}
        Whether the response is log time or the time itself.
    imputation : {"marginal", "joint"}
        "marginal" fits ``BuckleyJames`` to each member, and the pairing enters through the
        covariance. "joint" is Bennett's method: it completes a censored pair from the doubly
        observed pairs that it could turn out to be, weighted by Burke's estimator. It is biased,
        and warns. It needs covariates that the members share, and at most 5,000 pairs.
    empty : {"marginal", "keep"}
        For "joint", what to do with a pair that has none to be completed from, as is usual when
        one member is censored: impute marginally, or keep the censored residuals as they are.
    ties : {"bennett", "left"}
        For "joint", whether Burke's weights count a censoring that ties with the event.
    path : {1, 2, "average"}
        For "joint", the member on which Burke's estimator conditions.
    **data
        ``member`` (required: what tells a pair's rows apart), ``offset`` and ``missing``.

    Notes
    -----
    .. math:: \log T_j = \text{Intercept}_j + x_j'\beta_j + \varepsilon_j, \qquad j = 1, 2,

    where the pairs of errors share one joint distribution, of any form. See ``BuckleyJames`` for
    the iteration and for predicted curves, which are each member's own.

    ``cov_type`` is "bootstrap" by default, over pairs. With censoring, "bennett" (her equation
    3.4) can be too small, and indefinite. "bj" has no covariance between the members. Both warn.

    References
    ----------
    - Buckley, J. and James, I. (1979). Linear regression with censored data. Biometrika, 66,
      429-436.
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> model = cs.BivariateBuckleyJames.from_formula(
    ...     "time + status ~ age + adult | id", eyes, member="member"
    ... )
    >>> res = model.fit(cov_kwds={"n_boot": 50})
    >>> print(round(res.params["treated:adult"], 3), round(res.params["control:adult"], 3))
    0.646 0.25
    >>> bool(res.wald_test("treated:adult = control:adult").pvalue > 0.05)
    True
    """

    _accepts = Accepts(cluster_role="pair", weights="none", zero_time=True)
    _choices: ClassVar = {
        "link": LINKS,
        "imputation": ("marginal", "joint"),
        "empty": ("marginal", "keep"),
        "ties": ("bennett", "left"),
        "path": (1, 2, "average"),
    }
    _per_row: ClassVar = {"member": True}
    _results_class = BivariateBuckleyJamesResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        link: str = "log",
        imputation: str = "marginal",
        empty: str = "marginal",
        ties: str = "bennett",
        path: int | str = 1,
        **data: Any,
    ) -> None:
        rule = JointRule(empty, ties, path)
        if imputation == "marginal" and rule != _DEFAULT_RULE:
            raise ValueError("`empty`, `ties` and `path` apply to imputation='joint' only.")
        options = {"link": link, "imputation": imputation, **rule._asdict()}
        super().__init__(endog, exog, status, groups, options, data)

    def _title(self) -> str:
        return f"Bivariate Buckley-James regression for {'log time' if self._logged else 'time'}"

    def _facts(self) -> list[tuple[str, str]]:
        if self._rule is None:
            return [("Imputation", "marginal")]
        choices = ", ".join(f"{name}={value!r}" for name, value in self._rule._asdict().items())
        return [("Imputation", f"joint, with {choices}")]

    def _prepare(self, sample: Sample) -> Sample:
        self._check_times(sample)
        paired = with_member_coefficients(sample, "BivariateBuckleyJames")
        for label, rows in zip(paired.labels["member"], self._parts(paired.rows), strict=True):
            self._check_events_suffice(sample, rows, f" in member {label!r}")
        if self._rule is not None:
            if len(paired) > 2 * MAX_PAIRS:
                raise DataError(
                    f"imputation='joint' compares every two pairs, and takes at most {MAX_PAIRS:,} "
                    f"of them; there are {len(paired) // 2:,}. Use imputation='marginal'."
                )
            shared_design(paired, "imputation='joint'", "imputation='marginal'")
        return paired

    def _caveats(self) -> list[Caveat]:
        if self._rule is None or self._sample.rows.status.all():
            return []
        size = "badly biased with empty='keep'" if self._rule.empty == "keep" else "biased"
        message = (
            f"Bennett's joint imputation is {size}, and more pairs do not cure it. Use "
            "imputation='marginal'."
        )
        return [Caveat("bias", message)]

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        solution = super()._solve(rows, start, maxiter, tol)
        if self._rule is None:
            return solution
        empty = self._completed(rows, solution.params).n_empty
        censored = len(np.unique(rows.clusters[~rows.status]))
        message = (
            f"{empty} of the {censored} pairs with censoring have no doubly observed pair to be "
            "completed from, so the imputation is mostly not joint. Use imputation='marginal'."
        )
        return replace(
            solution,
            caveats=solution.caveats + ([Caveat("bias", message)] if 2 * empty > censored else []),
            details=solution.details | {"n_empty": empty, "n_censored": censored},
        )


@register
class Bennett(CovarianceEstimator[BivariateBuckleyJames]):
    """Bennett's equation 3.4, from the second moments of the completed residuals."""

    name = "bennett"

    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, BivariateBuckleyJames)

    def compute(
        self, model: BivariateBuckleyJames, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        rows = model._sample.rows
        exog = shared_design(model._sample, "cov_type='bennett'", "cov_type='bootstrap'")
        first, second = rows.members()
        moments = model._completed(rows, estimate.params).moments
        matrix = bennett_covariance(exog, first.status, second.status, moments)
        fault = "is often too small with censoring, most of all for contrasts between members"
        caveats = bennett_caveats(matrix, rows, fault)
        description = "completed moments, and the design of the pairs with events"
        return Covariance(matrix, self.name, description, caveats=caveats)


@register
class EventsOfEachMember(CovarianceEstimator[BivariateBuckleyJames]):
    """The least-squares covariance of each member's events, with none between the members."""

    name = "bj"

    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, BivariateBuckleyJames)

    def compute(
        self, model: BivariateBuckleyJames, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        if model._rule is not None:
            raise ValueError("cov_type='bj' is for imputation='marginal'. Use 'bootstrap'.")
        halves = zip(
            model._regressions(model._sample.rows), model._split(estimate.params, 2), strict=True
        )
        matrix = linalg.block_diag(*(part.events_covariance(own) for part, own in halves))
        message = (
            "cov_type='bj' treats the members as independent, so tests that involve both are not "
            "valid. Use cov_type='bootstrap' for those."
        )
        description = "least squares on each member's events alone"
        return Covariance(matrix, self.name, description, caveats=[Caveat("bias", message)])
