"""Cox's model, with robust errors from the bar."""

from __future__ import annotations

from typing import Any, ClassVar

from ...base.requirements import Accepts
from ...core.arrays import Array
from ...core.cox.partial import PartialLikelihood
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.parametric.links import LOG, Link
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..common.simulable import SimulableModel
from ..common.strata import check_within_strata
from .base import PartialModel
from .curves import BreslowModel
from .results import CoxResults

_LINKS = {"log": LOG, "linear": Link(power=1, base=1.0)}


class CoxPH(PartialModel, BreslowModel, SimulableModel):
    r"""Cox's proportional-hazards model, with an unspecified baseline for each stratum.

    In ``time + status ~ x | cluster`` the bar is optional. It leaves the estimates alone and makes
    the errors robust to dependence within clusters, so effects are population-averaged.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and
        optionally cluster labels. Most users call ``from_formula`` instead.
    ties : {"efron", "breslow", "exact", "marginal"}
        The rule for tied events. "exact" is Cox's discrete logistic term (R's "exact", Stata's
        ``exactp``), and "marginal" is Kalbfleisch and Prentice's (Stata's ``exactm``). Those two
        take no weights, and refuse very large tied risk sets.
    link : {"log", "linear"}
        The relative hazard is :math:`\exp(x'\beta)` or :math:`1 + x'\beta`.
    firth : bool
        Add half the log determinant of the information to the log-likelihood, which keeps the
        estimates finite under separation. ``llf``, ``loglike``, ``score`` and ``hessian`` include
        this penalty; standard errors and ``score_obs`` do not. For Efron's and Breslow's ties.
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    .. math:: h(t) = h_{0,\text{stratum}}(t) \exp(x'\beta + \text{offset}).

    A row is at risk at u if entry < u <= time. These are Models I and IV of Kay (1976), and
    ``coxph(Surv(time, status) ~ x + strata(s), cluster = id)`` in R.

    References
    ----------
    - Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society
      B, 34, 187-220.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.
    - Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of
      the American Statistical Association, 72, 557-565.
    - Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
      Journal of the American Statistical Association, 84, 1074-1078.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> res = cs.CoxPH.from_formula("time + status ~ trt | id", eyes).fit()
    >>> print(res.cov_type, round(res.params["trt"], 3), round(res.bse["trt"], 3))
    robust -0.777 0.147
    """

    _accepts = Accepts(
        cluster_role="robust",
        weights="row",
        intercept=False,
        entry=True,
        strata=True,
        zero_time=True,
        partial=True,
    )
    _choices: ClassVar = PartialModel._choices | {"link": _LINKS}
    _results_class = CoxResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        ties: str = "efron",
        link: str = "log",
        firth: bool = False,
        **data: Any,
    ) -> None:
        options = {"ties": ties, "link": link, "firth": firth}
        super().__init__(endog, exog, status, groups, options, data)

    @property
    def _link(self) -> Link:
        return _LINKS[self._options["link"]]

    def _title(self) -> str:
        return "Cox proportional hazards" + (
            ", relative hazard 1 + x'b" if self._link.power else ""
        )

    def _prepare(self, sample: Sample) -> Sample:
        self._check_firth()
        return self._check_information(check_within_strata(sample, self._at_risk(sample)))

    @property
    def _partial(self) -> PartialLikelihood:
        return self._likelihood

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> StepCurves:
        return self._step_curves(params, new)
