"""Weibull hazards within matched sets, by the ratios of their times."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...base.estimate import Caveat
from ...base.model import SurvivalModel
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.parametric.baselines import BASELINES
from ...core.parametric.hazards import ProportionalHazards
from ...core.parametric.matched_ph import RatioLikelihood
from ...core.rows import Rows
from ...formula.sample import Sample
from ..common.hazard_models import hazard_model_ratios
from ..common.matched import censoring_bias, check_sets


class MatchedPH(SurvivalModel):
    r"""Weibull proportional hazards in which each matched set has a level of its own.

    The levels cancel from the ratios of times within a set. With no censoring this is more
    precise than ``MatchedCox``. With censoring it is biased, above all in the shape, and gives a
    ``BiasWarning``.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and the
        sets' labels. Most users call ``from_formula`` instead.
    baseline : {"weibull", "exponential"}
    **data
        ``offset``, ``weights`` (constant within sets) and ``missing``.

    Notes
    -----
    The cumulative hazard is :math:`\alpha_i t^{\text{shape}} \exp(x'\beta)`. With
    :math:`z = \text{shape} \cdot \log t + x'\beta`, a set with :math:`d > 0` events adds

    .. math:: \log \Gamma(d) + (d - 1) \log(\text{shape}) + \sum_{\text{events}} z_j
              - d \log \sum_j \exp z_j.

    For pairs this is the marginal likelihood of Jagger (1984). Her form for larger sets depends
    on which member is listed first; this one does not.

    References
    ----------
    - Holt, J. D. and Prentice, R. L. (1974). Survival analyses in twin studies and matched pair
      experiments. Biometrika, 61, 17-30.
    - Wild, C. J. (1983). Failure time models with matched data. Biometrika, 70, 633-641.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> skin = cs.datasets.load("skin_grafts").query("patient not in [7, 14, 16]")
    >>> res = cs.MatchedPH.from_formula("time + status ~ poor | patient", skin).fit()
    >>> list(res.params.index)
    ['poor', 'shape']
    """

    _accepts = Accepts(cluster_role="matched", weights="cluster", intercept=False)
    _choices: ClassVar = {"baseline": ("weibull", "exponential")}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        baseline: str = "weibull",
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"baseline": baseline}, data)

    @property
    def _has_shape(self) -> bool:
        return self._options["baseline"] == "weibull"

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="of the ratios within sets")

    def _title(self) -> str:
        baseline = self._options["baseline"].capitalize()
        return f"{baseline} hazards within matched sets (ratio likelihood)"

    def _ancillary(self) -> dict[str, str]:
        return {"shape": ""} if self._has_shape else {}

    def _ratios(self) -> dict[str, Ratio]:
        return hazard_model_ratios(self._options["baseline"], self._sample)

    @staticmethod
    def _informative(rows: Rows) -> Array:
        return (np.bincount(rows.clusters, rows.status) > 0) & (np.bincount(rows.clusters) > 1)

    def _prepare(self, sample: Sample) -> Sample:
        return check_sets(sample, self._informative(sample.rows)[sample.rows.clusters])

    def _clusters_used(self) -> int:
        return int(self._informative(self._sample.rows).sum())

    def _kernel(self, rows: Rows) -> RatioLikelihood:
        return RatioLikelihood(
            rows, ProportionalHazards(BASELINES[self._options["baseline"]]()), matched=True
        )

    def _caveats(self) -> list[Caveat]:
        return censoring_bias(~self._sample.rows.status, "The ratio likelihood", "FrailtyPH")
