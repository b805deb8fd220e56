"""Proportional hazards or odds for interval-censored times, with an unspecified baseline."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np

from ...base.estimate import Caveat
from ...base.intervals import has_few_current_status, small_strata_caveats, uninformed_columns
from ...base.model import SurvivalModel
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.interval.curves import CellCurves
from ...core.interval.edges import Edges
from ...core.interval.likelihood import IntervalLikelihood
from ...core.rows import Rows
from ...core.sampling.times import Population, risk_by_stratum
from ...exceptions import DataError, FormulaError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ...formula.time_terms import terms_of_time
from ..common.strata import without_levels
from ..frailty.effects import Frailty
from .predictor import cell_curves, estimate_baseline
from .results import IntervalCoxResults, IntervalFrailtyResults

_INSTEAD_OF_STRATA = (
    "Put the variable after the bar instead, with frailty='gamma' or in FrailtyPH, or merge strata."
)


class IntervalCox(SurvivalModel):
    r"""Proportional hazards or odds for interval-censored times, with an unspecified baseline.

    The response is ``Interval(lower, upper)``, for any mix of exact and left-, right- or
    interval-censored rows. A bar makes the errors robust, or with ``frailty`` names the clusters
    that share one.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The lower ends, the design without a constant, and optionally a status and cluster labels.
        Most users call ``from_formula`` instead.
    model : {"ph", "po"}
        Proportional hazards, or proportional odds of failure.
    frailty : {None, "gamma"}
        For ``model="ph"``: a factor u of a cluster's hazards, of mean 1 and variance ``theta``.
    **data
        ``upper``, ``strata``, ``offset``, ``weights`` (with a frailty, constant within clusters)
        and ``missing``.

    Notes
    -----
    .. math:: S(t \mid x) = \exp(-u\, e^{\phi(t) + x'\beta}) \quad\text{or}\quad
              S(t \mid x) = 1 / (1 + e^{\phi(t) + x'\beta})

    for any increasing :math:`\phi`, so a positive coefficient means earlier failure in both. A row
    adds :math:`\log(S(\text{lower}) - S(\text{upper}))`. ``llf``, scores and errors are those of
    the profile likelihood, with :math:`\phi` maximised out. Exact and right-censored times alone
    give Kalbfleisch and Prentice's discrete likelihood, whose estimates are near Cox's.

    As in ``turnbull``, a curve is NaN strictly inside a cell that has mass. Its limits invert the
    likelihood ratio. A quantile is the right end of its cell. Restricted means and simulated times
    spread each cell's probability evenly over it.

    References
    ----------
    - Finkelstein, D. M. (1986). A proportional hazards model for interval-censored failure time
      data. Biometrics, 42, 845-854.
    - Huang, J. (1996). Efficient estimation for the proportional hazards model with interval
      censoring. Annals of Statistics, 24, 540-568.
    - Anderson-Bergman, C. (2017). icenReg: regression models for interval censored data in R.
      Journal of Statistical Software, 81(12).

    Examples
    --------
    >>> import clustersurv as cs
    >>> breast = cs.datasets.load("breast_cosmesis")
    >>> res = cs.IntervalCox.from_formula("Interval(lower, upper) ~ chemo", breast).fit()
    >>> round(float(res.params["chemo"]), 3), round(float(res.bse["chemo"]), 3)
    (0.869, 0.291)
    """

    # Delayed entry is taken here so that `_prepare` can say why it is refused.
    _accepts = Accepts(
        cluster_role="robust",
        weights="row",
        intercept=False,
        entry=True,
        intervals=True,
        strata=True,
        zero_time=True,
    )
    _choices: ClassVar = {"model": ("ph", "po"), "frailty": (None, "gamma")}
    _results_class = IntervalCoxResults
    _likelihood: IntervalLikelihood
    _edges: tuple[object, Edges] | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        model: str = "ph",
        frailty: str | None = None,
        **data: Any,
    ) -> None:
        if frailty is not None:
            if model == "po":
                raise ValueError("A frailty multiplies the hazard, so it needs model='ph'.")
            self._accepts = replace(self._accepts, cluster_role="random", weights="cluster")
            self._results_class = IntervalFrailtyResults
        super().__init__(endog, exog, status, groups, {"model": model, "frailty": frailty}, data)
        self._accepts = replace(self._accepts, entry=False)

    @property
    def _has_frailty(self) -> bool:
        return self._options["frailty"] is not None

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="profile likelihood of the intervals")

    def _title(self) -> str:
        kind = "odds" if self._options["model"] == "po" else "hazards"
        return f"Proportional {kind} for intervals" + (
            ", with a shared gamma frailty"
            if self._has_frailty
            else ", with an unspecified baseline"
        )

    def _ratios(self) -> dict[str, Ratio]:
        return {"odds" if self._options["model"] == "po" else "hazard": Ratio(1)}

    def _cluster_effect(self) -> Frailty | None:
        return Frailty(False, "gamma") if self._has_frailty else None

    def _ancillary(self) -> dict[str, str]:
        effect = self._cluster_effect()
        return {} if effect is None else {"theta": effect.distribution.meaning}

    def _edges_of(self, rows: Rows) -> Edges:
        if self._edges is None or self._edges[0] is not rows.time:
            self._edges = rows.time, Edges.of(rows)
        return self._edges[1]

    def _prepare(self, sample: Sample) -> Sample:
        parametric = "FrailtyPH" if self._has_frailty else "ParametricPH"
        if sample.rows.entry is not None:
            raise FormulaError(
                "IntervalCox cannot take delayed entry or start-stop rows: one early failure can "
                f"take its curve to zero. {parametric} can, and takes baseline='spline'."
            )
        if terms_of_time(sample):
            raise FormulaError(
                "IntervalCox cannot take a term computed from the response. For an effect that "
                f"changes with time, use `strata()`, or {parametric} with `strata()`."
            )
        sample = without_levels(sample)
        if sample.names or self._has_frailty:
            small_strata_caveats(sample, _INSTEAD_OF_STRATA)
        if columns := uninformed_columns(sample.rows.exog, self._edges_of(sample.rows)):
            names = ", ".join(f"`{sample.names[j]}`" for j in columns)
            raise DataError(
                f"The intervals hold no information on {names}: rows that differ in it were never "
                f"examined at comparable times, so the baseline absorbs its effect. {parametric} "
                "can estimate it, by assuming the baseline's shape."
            )
        if self._has_frailty:
            self._check_clusters(sample)
        return sample

    def _check_clusters(self, sample: Sample) -> None:
        name, count = sample.cluster_name, len(sample.labels["groups"])
        if len(np.unique(sample.rows.sets)) == sample.n_strata:
            raise DataError(
                f"Each baseline has one cluster of `{name}`, whose frailty it absorbs. Drop the "
                "frailty and the bar, or use fewer strata."
            )
        if count == len(sample) and not sample.names:
            raise DataError(
                f"Every cluster of `{name}` has one row, so the frailty cannot be told from the "
                "baseline. Drop `frailty`."
            )

    def _caveats(self) -> list[Caveat]:
        sample, rows = self._sample, self._sample.rows
        if not (sample.names or self._has_frailty):
            return []
        caveats = small_strata_caveats(sample, _INSTEAD_OF_STRATA)
        if has_few_current_status(rows):
            message = (
                f"With only {len(rows)} current-status rows, effects tend to be too large: about "
                "19% at 200 rows, if the visits are spread out. Compare them with "
                f"{'FrailtyPH' if self._has_frailty else 'ParametricPH'}'s."
            )
            caveats.append(Caveat("bias", message))
        return caveats

    def _kernel(self, rows: Rows) -> IntervalLikelihood:
        edges = self._edges_of(rows) if rows is self._sample.rows else None
        return IntervalLikelihood(rows, self._options["model"], self._has_frailty, edges)

    def _warm_start(self, likelihood: object) -> Array:
        return self._likelihood.restart(self._likelihood.start())

    def _check_risk_sets(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} needs the risk set at each event, which IntervalCox lacks. To check "
            "proportional hazards, compare `turnbull` curves in plot_distribution, or the llf of "
            "model='ph' and 'po'."
        )

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> CellCurves:
        return cell_curves(self, params, new, effects, estimate_baseline(self, params))

    def _population(self, params: Array) -> tuple[Population, Array]:
        sample, effect = self._require_data(), self._cluster_effect()
        curves = self._curves(params, NewData.of_sample(sample), None)
        risk = risk_by_stratum(curves.eta, curves.strata)
        sampler = None if effect is None else effect.sampler(params)
        population = Population(curves.draw, sample.rows.clusters, risk, sampler)
        return population, curves.baseline.follow_up[curves.strata]
