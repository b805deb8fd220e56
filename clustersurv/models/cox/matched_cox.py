"""Cox's model within matched sets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...base.requirements import Accepts
from ...base.traits import ModelTraits
from ...core.cox.order_known import ambiguous_rows
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample
from ..common.matched import check_sets
from .base import PartialModel


class MatchedCox(PartialModel):
    r"""Proportional hazards in which each matched set has a baseline hazard of its own.

    In ``time + status ~ x | set`` only the order of events within each set is used, so nothing
    is assumed about how the sets differ. It stays valid under censoring. A covariate that is
    constant within sets cannot be estimated, though its interactions can.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and the
        sets' labels. Most users call ``from_formula`` instead.
    ties : {"efron", "breslow", "exact", "marginal"}
        The rule for events at the same time in one set. Under the last two a tied pair carries
        no weight, as in Jagger (1984); the first two count each event against the other member.
    firth : bool
        Add half the log determinant of the information to the log-likelihood, which keeps the
        estimates finite under separation. ``llf``, ``loglike``, ``score`` and ``hessian`` include
        this penalty; standard errors and ``score_obs`` do not. For Efron's and Breslow's ties.
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` (constant within sets), ``missing``, and
        ``upper`` for intervals that leave the order within each set known.

    Notes
    -----
    This is the rank likelihood of Holt and Prentice, Cox's model stratified by set:

    .. math:: \ell = \sum_{\text{events } j} \Big[ x_j'\beta
              - \log \sum_{k \in \text{set}(j),\; t_k \ge t_j} \exp(x_k'\beta) \Big].

    It is ``coxph(Surv(time, status) ~ x + strata(set))`` in R, and ``stcox x, strata(set)`` in
    Stata, whose default is Breslow's rule.

    References
    ----------
    - Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society
      B, 34, 187-220.
    - Holt, J. D. and Prentice, R. L. (1974). Survival analyses in twin studies and matched pair
      experiments. Biometrika, 61, 17-30.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> skin = cs.datasets.load("skin_grafts")
    >>> res = cs.MatchedCox.from_formula("time + status ~ poor | patient", skin).fit()
    >>> res.hazard_ratios().round(2)
          estimate  lower  upper  pvalue
    poor      4.01   1.08  14.93    0.04
    """

    _accepts = Accepts(
        cluster_role="matched",
        weights="cluster",
        intercept=False,
        entry=True,
        intervals=True,
        strata=True,
        zero_time=True,
        partial=True,
    )

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        ties: str = "efron",
        firth: bool = False,
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"ties": ties, "firth": firth}, data)

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), orders_intervals=True)

    def _title(self) -> str:
        return "Cox model within matched sets (rank likelihood)"

    def _ranked(self, rows: Rows) -> Rows:
        return replace(rows, time=rows.point_times(), upper=None, strata=rows.sets)

    def _prepare(self, sample: Sample) -> Sample:
        self._check_firth()
        sets = sample.rows.sets
        if sample.rows.upper is not None:
            ambiguous = ambiguous_rows(sample.rows, sets)
            if ambiguous.any():
                raise DataError(
                    "MatchedCox needs the order of events within each set, but the interval of "
                    f"{sample.some_rows(ambiguous)} overlaps another member's time. FrailtyAFT "
                    "can use such intervals."
                )
        return self._check_information(check_sets(sample, self._at_risk(sample), sets))

    def _clusters_used(self) -> int:
        """Count the sets with an event whose risk set differs in some covariate."""
        kernel = self._likelihood
        sets, exog = kernel.sets, kernel.exog
        size, events = sets.sums(np.ones(len(sets.order)))
        mean, square = (sets.sums(values)[0] / size for values in (exog, exog * exog))
        informs = (square - mean * mean > 1e-12 * square).any(axis=0)
        if kernel.tied is not None:
            informs &= size > events
        clusters = kernel.rows.clusters[sets.order[sets.ties.starts]]
        return len(np.unique(clusters[informs]))
