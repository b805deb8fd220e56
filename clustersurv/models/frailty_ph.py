"""Parametric proportional hazards with a shared frailty."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from ..base.frailty import FrailtyResults
from ..base.model import SurvivalModel
from ..base.requirements import Accepts
from ..base.specification import Ratio
from ..core.arrays import Array
from ..core.baselines import BASELINES
from ..core.effects import Effects
from ..core.frailties import FRAILTIES, FrailtyLaw
from ..core.hazards import ProportionalHazards
from ..core.likelihood import Likelihood
from ..core.random_effect import RandomEffect
from ..core.rows import Rows
from ..core.shared_frailty import SharedFrailty
from .hazard_models import hazard_model_ratios


class FrailtyPH(SurvivalModel):
    r"""Proportional hazards with a parametric baseline and a frailty shared within clusters.

    In ``time + status ~ x | cluster`` the cluster is a random effect, and is integrated out.
    Covariates may vary within clusters or between them, and clusters may have any size.

    Parameters
    ----------
    endog : array_like
        The times. Most users call ``from_formula`` instead.
    exog : array_like
        The design, with a column of ones for the intercept.
    status : array_like, optional
        1 for an event and 0 for censoring. By default every row is an event.
    groups : array_like
        The cluster labels.
    baseline : {"weibull", "exponential", "gompertz"}
        As in ``ParametricPH``.
    frailty : {"gamma"}
    **data
        ``upper`` for intervals, ``offset``, ``weights`` (constant within clusters) and
        ``missing``.

    Notes
    -----
    Member j of cluster i has the cumulative hazard

    .. math:: H_{ij}(t) = u_i \, t^{\text{shape}} \exp(\text{Intercept} + x_{ij}'\beta),

    where :math:`u_i` is gamma with mean 1 and variance ``theta``, and the exponential baseline
    has shape 1. With :math:`d` events in a cluster, and :math:`H` the sum of its members'
    cumulative hazards at :math:`u = 1`, the cluster's log-likelihood is

    .. math:: \sum_{\text{events}} \log h_{ij}(t_{ij}) + \sum_{k<d} \log(1 + k\theta)
              - (1/\theta + d) \log(1 + \theta H).

    With left- or interval-censored rows, u is integrated out numerically instead.
    This is the integrated likelihood of Jagger (1984), whose gamma law has shape ``1 / theta``.
    R's ``parfm`` reports ``lambda = exp(Intercept)`` and ``rho = shape``, and Stata's
    ``streg, frailty(gamma) shared()`` calls the shape ``p``.

    Examples
    --------
    >>> import clustersurv as cs
    >>> rats = cs.datasets.load("rats")
    >>> model = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats, rats.sex == "f")
    >>> model.fit().params.round(3).to_dict()
    {'Intercept': -19.441, 'rx': 0.908, 'shape': 3.929, 'theta': 0.489}
    """

    _accepts = Accepts(bar="random", weights="cluster", intervals=True)
    _choices: ClassVar = {"baseline": BASELINES, "frailty": FRAILTIES}
    _results_class = FrailtyResults
    _variance_name = "theta"
    _effect_is_frailty = True

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        baseline: str = "weibull",
        frailty: str = "gamma",
        **data: Any,
    ) -> None:
        options = {"baseline": baseline, "frailty": frailty}
        super().__init__(endog, exog, status, groups, options, data)

    @property
    def _law(self) -> FrailtyLaw:
        return FRAILTIES[self._options["frailty"]]()

    def _family(self) -> ProportionalHazards:
        return ProportionalHazards(BASELINES[self._options["baseline"]]())

    def _kernel(self, rows: Rows) -> Likelihood:
        return self._kernel_with(rows, self._family())

    def _kernel_with(self, rows: Rows, family: ProportionalHazards) -> Likelihood:
        if rows.upper is not None:
            return RandomEffect(rows, family, self._law.density, as_variance=True)
        return SharedFrailty(rows, family, self._law)

    def _title(self) -> str:
        baseline = self._options["baseline"].capitalize()
        return f"{baseline} proportional hazards with a shared {self._options['frailty']} frailty"

    def _ancillary(self) -> dict[str, str]:
        return dict.fromkeys(self._family().baseline.names, "") | {"theta": self._law.meaning}

    def _ratios(self) -> dict[str, Ratio]:
        return hazard_model_ratios(self._options["baseline"], self._sample)

    def _prior(self, params: Array) -> Effects:
        return self._law.posterior(np.zeros(1, dtype=np.intp), np.zeros(1), params[-1])

    def _kendall_tau(self, params: Array) -> float:
        return self._law.kendall_tau(params[-1])
