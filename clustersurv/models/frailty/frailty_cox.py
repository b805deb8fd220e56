"""A shared frailty with an unspecified baseline hazard."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...base.covariance import CovarianceEstimator, register
from ...base.estimate import Covariance, Estimate
from ...base.requirements import Accepts
from ...base.specification import Specification
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array, whitening
from ...core.cox.frailty import FrailtyPartial
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.frailty.distributions import FRAILTIES
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..cox.cox_ph import CoxPH
from .base import FrailtyModel
from .frailty_cox_results import FrailtyCoxResults, estimate_baseline, frailty_curves


class FrailtyCox(FrailtyModel):
    r"""Proportional hazards with an unspecified baseline and a frailty shared within clusters.

    In ``time + status ~ x | cluster`` the cluster is a random effect, and is integrated out.
    Start-stop rows suit recurrent events: a late entry only changes who is at risk, and says
    nothing of the frailty.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and the
        cluster labels. Most users call ``from_formula`` instead.
    frailty : {"gamma", "lognormal", "invgauss", "stable"}
        The distribution of the frailty, with ``theta`` as in ``FrailtyPH``.
    ties : {"efron", "breslow"}
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` (constant within clusters) and ``missing``.

    Notes
    -----
    .. math:: h_{ij}(t) = u_i \, h_{0,\text{stratum}}(t) \exp(x_{ij}'\beta).

    The baseline has a jump at each event. The likelihood, with u integrated out, is maximised over
    the jumps, the coefficients and ``theta``. ``llf`` is on the scale of the partial likelihood,
    so that ``theta = 0`` gives ``CoxPH``'s; for a gamma frailty it is the "I-likelihood" that R's
    ``coxph(... + frailty(id))`` prints.

    The default errors allow for estimating both the baseline and ``theta``.
    ``fit(cov_type="theta_fixed")`` gives the coefficients the errors of R (with ``sparse=FALSE``)
    and of Stata's ``stcox, shared()``, which treat ``theta`` as known.

    References
    ----------
    - Clayton, D. G. (1978). A model for association in bivariate life tables and its application in
      epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
      141-151.
    - Klein, J. P. (1992). Semiparametric estimation of random effects using the Cox model based on
      the EM algorithm. Biometrics, 48, 795-806.
    - Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and
      frailty. Journal of Computational and Graphical Statistics, 12, 156-175.

    Examples
    --------
    >>> import clustersurv as cs
    >>> kidney = cs.datasets.load("kidney")
    >>> res = cs.FrailtyCox.from_formula("time + status ~ age + female | id", kidney).fit()
    >>> res.params.round(4).to_dict()
    {'age': 0.0052, 'female': -1.5832, 'theta': 0.4078}
    """

    _accepts = Accepts(
        cluster_role="random",
        weights="cluster",
        intercept=False,
        entry=True,
        strata=True,
        zero_time=True,
        partial=True,
    )
    _choices: ClassVar = {"frailty": FRAILTIES, "ties": ("efron", "breslow")}
    _results_class = FrailtyCoxResults
    _likelihood: FrailtyPartial

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        frailty: str = "gamma",
        ties: str = "efron",
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"frailty": frailty, "ties": ties}, data)

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="partial likelihood")

    def _title(self) -> str:
        return f"Cox model with a shared {self._distribution.title} frailty"

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)}

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Ties", self._options["ties"])]
        if self._sample.rows.entry is not None:
            facts.append(
                ("Late entry", "changes the risk sets only, and not the frailty's distribution")
            )
        return facts

    def _prepare(self, sample: Sample) -> Sample:
        sample = CoxPH(sample, None, ties=self._options["ties"])._sample
        rows, name = sample.rows, sample.cluster_name
        if len(sample.labels["groups"]) == 1 and sample.n_strata == 1:
            raise DataError(
                f"There is one cluster of `{name}`, whose frailty the baseline absorbs. Fit CoxPH "
                "without the bar."
            )
        if len(np.unique(rows.sets)) == sample.n_strata:
            raise DataError(
                f"Each stratum holds one cluster of `{name}`, whose frailty its baseline absorbs. "
                "Use fewer strata, or MatchedCox."
            )
        singletons = len(sample.labels["groups"]) == len(sample)
        if singletons and (self._options["frailty"] == "stable" or not sample.names):
            raise DataError(
                f"Every cluster of `{name}` has one row, so this frailty cannot be told from the "
                "baseline. For independent rows use CoxPH."
            )
        return sample

    def _kernel(self, rows: Rows) -> FrailtyPartial:
        return FrailtyPartial(rows, self._options["ties"], self._distribution)

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> StepCurves:
        return frailty_curves(params, new, effects, estimate_baseline(self, params))


@register
class ThetaFixed(CovarianceEstimator[Specification]):
    """The inverse of the coefficients' block of the information, as R and Stata report."""

    name = "theta_fixed"

    def applies_to(self, model: Specification) -> bool:
        return model._accepts.partial and model._accepts.cluster_role == "random"

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        matrix, p = estimate.model_covariance.copy(), len(model._sample.names)
        if np.isfinite(matrix).all():
            explained = whitening(matrix[p:, p:]) @ matrix[p:, :p]
            matrix[:p, :p] -= explained.T @ explained
            matrix[p:, :p] = matrix[:p, p:] = 0.0
        known = "the variances" if model._accepts.random_terms else "theta"
        return Covariance(matrix, self.name, f"the coefficients' errors take {known} as known")
