"""Log times with a normal random intercept."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from ..base.frailty import FrailtyResults
from ..base.model import SurvivalModel
from ..base.requirements import Accepts
from ..base.specification import Ratio
from ..core.arrays import Array
from ..core.constraints import Subspace
from ..core.densities import NormalDensity
from ..core.effects import Effects
from ..core.em import expectation_maximisation
from ..core.errors import Normal
from ..core.location_scale import LocationScale
from ..core.random_effect import RandomEffect, prior_effects
from ..core.rows import Rows
from ..exceptions import DataError
from ..formula.sample import Sample


class FrailtyAFTResults(FrailtyResults):
    """Frailty results with the correlation of log times."""

    @property
    def intraclass_correlation(self) -> float:
        """The correlation of two members' log times, given their covariates."""
        return self.model._correlation(self.params)

    def _strength(self) -> str:
        return f"{super()._strength()}, intraclass correlation {self.intraclass_correlation:.4f}"


class FrailtyAFT(SurvivalModel):
    r"""Accelerated failure times with a normal effect shared within clusters.

    In ``time + status ~ x | cluster`` the cluster is a random intercept on the log-time scale.
    Clusters may have any size, and times may be exact or right-, left- or interval-censored.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        cluster labels. Most users call ``from_formula`` instead.
    dist : {"lognormal"}
        The law of a time given its cluster's effect.
    **data
        ``upper`` for intervals, ``offset``, ``weights`` (constant within clusters) and
        ``missing``.

    Notes
    -----
    .. math:: \log T_{ij} = \text{Intercept} + x_{ij}'\beta + \sigma_{\text{cluster}} z_i
              + \sigma \varepsilon_{ij},

    with :math:`z` and :math:`\varepsilon` standard normal. A positive coefficient means longer
    times. The integral over :math:`z` is a trapezoid rule on a grid fitted to each cluster.

    ``fit(method="em")`` runs the EM algorithm of Jagger (1984) with Louis's acceleration, and
    reaches the same estimates as the default. Her :math:`\sigma` is ``sigma_cluster`` and her
    :math:`\tau` is ``sigma``. Stata's equivalent is ``mestreg, distribution(lognormal)``.

    Examples
    --------
    >>> import clustersurv as cs
    >>> skin = cs.datasets.load("skin_grafts")
    >>> res = cs.FrailtyAFT.from_formula("Interval(lower, upper) ~ poor | patient", skin).fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 3.554, 'poor': -0.489, 'sigma_cluster': 0.368, 'sigma': 0.363}
    """

    _accepts = Accepts("random", "cluster", intervals=True)
    _choices: ClassVar = {"dist": ("lognormal",)}
    _results_class = FrailtyAFTResults
    _own_methods = ("em",)
    _variance_name = "sigma_cluster"
    _effect_is_frailty = False
    _likelihood: RandomEffect

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        dist: str = "lognormal",
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"dist": dist}, data)

    def _title(self) -> str:
        return "Lognormal accelerated failure times with a normal cluster effect"

    def _ancillary(self) -> dict[str, str]:
        return {"sigma_cluster": "SD between", "sigma": "SD within"}

    def _ratios(self) -> dict[str, Ratio]:
        return {"time": Ratio(1)}

    def _prepare(self, sample: Sample) -> Sample:
        if len(sample.labels["groups"]) == len(sample):
            raise DataError(
                f"Every cluster of `{sample.cluster_name}` has one row, so sigma_cluster cannot "
                "be told from sigma. For independent rows use ParametricAFT."
            )
        return super()._prepare(sample)

    def _family(self) -> LocationScale:
        return LocationScale(Normal())

    def _family_params(self, params: Array) -> Array:
        return params[-1:]

    def _kernel(self, rows: Rows) -> RandomEffect:
        return RandomEffect(rows, self._family(), NormalDensity(), as_variance=False)

    def _search(
        self, method: str, start: Array, subspace: Subspace, maxiter: int
    ) -> tuple[Array, int]:
        if method != "em":
            return super()._search(method, start, subspace, maxiter)
        if len(subspace.free) < len(start):
            raise ValueError("method='em' cannot take constraints. Use the default method.")
        return expectation_maximisation(self._likelihood, start, maxiter)

    def _prior(self, params: Array) -> Effects:
        return prior_effects(self._family(), NormalDensity(), params[-1:], params[-2])

    def _correlation(self, params: Array) -> float:
        return float(params[-2] ** 2 / (params[-2] ** 2 + params[-1] ** 2))

    def _kendall_tau(self, params: Array) -> float:
        return float(2 / np.pi * np.arcsin(self._correlation(params)))
