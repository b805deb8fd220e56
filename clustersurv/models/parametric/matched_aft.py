"""Normal log times within pairs, by their differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...base.estimate import Caveat
from ...base.model import SurvivalModel
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.parametric.matched_aft import PairDifferences, pair_ratios
from ...core.rows import Rows
from ...formula.pairs import whole_pairs
from ...formula.sample import Sample
from ..common.matched import censoring_bias, check_sets


class MatchedAFT(SurvivalModel):
    r"""Lognormal times in pairs, each pair with a level of its own.

    The level cancels from the difference of the two log times, so without censoring this is the
    paired t analysis by maximum likelihood. With censoring it is biased upwards, and gives a
    ``BiasWarning``. If a row is dropped, its partner is dropped too.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and the
        pairs' labels. Most users call ``from_formula`` instead.
    **data
        ``upper`` for intervals, ``offset``, ``weights`` (constant within pairs) and ``missing``.

    Notes
    -----
    With :math:`\log T = a_i + x'\beta + \sigma \varepsilon`, the difference is

    .. math:: \log T_1 - \log T_2 \sim N\big((x_1 - x_2)'\beta,\; 2\sigma^2\big),

    and censoring bounds it on one side or both. This is the method of Sampford and Taylor and of
    Wolynetz, as given by Jagger (1984). A pair whose difference has no bound adds nothing.

    References
    ----------
    - Sampford, M. R. and Taylor, J. (1959). Censored observations in randomized block experiments.
      Journal of the Royal Statistical Society B, 21, 214-237.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> b12 = cs.datasets.load("vitamin_b12")
    >>> complete = b12[b12.groupby("litter").status.transform("min") == 1]
    >>> res = cs.MatchedAFT.from_formula("time ~ b12 | litter", complete).fit()
    >>> list(res.params.index)
    ['b12', 'sigma']
    """

    _accepts = Accepts(cluster_role="matched", weights="cluster", intercept=False, intervals=True)

    def __init__(
        self, endog: Any, exog: Any, status: Any = None, groups: Any = None, **data: Any
    ) -> None:
        super().__init__(endog, exog, status, groups, {}, data)

    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits(),
            likelihood_kind="of the differences within pairs",
            risk_sign=-1,
            has_row_scores=False,
        )

    def _title(self) -> str:
        return "Lognormal times within pairs (differences of log times)"

    def _ancillary(self) -> dict[str, str]:
        return {"sigma": "SD of one log time"}

    def _ratios(self) -> dict[str, Ratio]:
        return {"time": Ratio(1)}

    @staticmethod
    def _informative(rows: Rows) -> Array:
        ratios = pair_ratios(rows)
        return ratios.status | (ratios.time > 0)

    def _prepare(self, sample: Sample) -> Sample:
        sample = whole_pairs(sample, "MatchedAFT")
        return check_sets(sample, self._informative(sample.rows)[sample.rows.clusters])

    def _clusters_used(self) -> int:
        return int(self._informative(self._sample.rows).sum())

    def _expected_events(self, params: Array) -> Array:
        raise ValueError("MatchedAFT has residuals by pair only: 'score', 'dfbeta' and 'dfbetas'.")

    def _kernel(self, rows: Rows) -> PairDifferences:
        return PairDifferences(rows)

    def _caveats(self) -> list[Caveat]:
        return censoring_bias(~self._sample.rows.exact, "The method of differences", "FrailtyAFT")
