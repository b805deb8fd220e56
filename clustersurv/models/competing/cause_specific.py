"""A Cox model for the hazard of each competing cause, in one fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...base.covariance.units import FEW_CLUSTERS, Units, few_clusters_caveats
from ...base.estimate import Caveat, Estimate
from ...base.model import SurvivalModel
from ...base.prediction.request import Request
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.competing.likelihood import CauseLikelihood
from ...core.cox.baseline import step_baseline
from ...core.cox.partial import TIES, PartialLikelihood
from ...core.risk_sets import RiskSets, rank_times
from ...core.rows import Rows
from ...core.sampling.times import Population
from ...exceptions import DataError
from ...formula.sample import Sample
from ..common.strata import check_within_strata
from ..cox.cox_ph import CoxPH
from .cause_specific_curves import CauseModels, cause_curves, read_cause
from .cause_specific_results import CauseSpecificResults


class CauseSpecificCox(CauseModels, SurvivalModel):
    r"""Cox's model for the hazard of each competing cause, with the causes' joint covariance.

    In ``time + cause ~ x | cluster`` the bar is optional, and makes the errors robust to dependence
    within clusters. Parameters are named ``<cause>:<term>``, so ``wald_test("1:x = 2:x")`` compares
    an effect across causes, and ``fit_constrained("1:x = 2:x")`` gives them a common one.
    ``pool("x")`` averages the effects on all causes.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, each row's cause, and optionally cluster labels.
        Most users call ``from_formula`` instead.
    censored : label or None
        The value of the cause that means censoring, or None if no row is censored.
    ties : {"efron", "breslow", "exact", "marginal"}
        The rule for tied events of one cause, as in ``CoxPH``.
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    Among those still free of any event, cause k has the hazard

    .. math:: h_k(t) = h_{0k,\text{stratum}}(t) \exp(x'\beta_k + \text{offset}).

    The estimates are those of ``CoxPH`` for each cause with the others censored, and ``llf`` is the
    sum. With :math:`a_k(u)` the jump of a row's cumulative hazard of cause k, and a their sum, the
    predicted incidence is

    .. math:: F_k(t) = \sum_{u \le t} e^{-\sum_{v < u} a(v)} (1 - e^{-a(u)}) \, a_k(u) / a(u).

    The incidences and the predicted survival add up to one.

    References
    ----------
    - Prentice, R. L., Kalbfleisch, J. D., Peterson, A. V., Flournoy, N., Farewell, V. T. and
      Breslow, N. E. (1978). The analysis of failure times in the presence of competing risks.
      Biometrics, 34, 541-554.
    - Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
      Journal of the American Statistical Association, 84, 1074-1078.

    Examples
    --------
    >>> import clustersurv as cs
    >>> marrow = cs.datasets.load("marrow_centres")
    >>> formula = "time + cause ~ cells + fm | centre"
    >>> res = cs.CauseSpecificCox.from_formula(formula, marrow).fit(cov_type="small_sample")
    >>> list(res.params.index)
    ['1:cells', '1:fm', '2:cells', '2:fm']
    >>> bool(res.wald_test("1:cells = 2:cells").pvalue > 0.05)
    True
    >>> new = {"cells": [0], "fm": [0]}
    >>> res.predict(new, which="incidence", cause=1, times=[100, 1000]).round(2).values
    array([[0.23, 0.5 ]])
    """

    _accepts = replace(CoxPH._accepts, causes=True)
    _choices: ClassVar = {"ties": TIES}
    _results_class = CauseSpecificResults
    _likelihood: CauseLikelihood
    _sorted: tuple[object, list[RiskSets]] | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        censored: Any = 0,
        ties: str = "efron",
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"censored": censored, "ties": ties}, data)

    def _title(self) -> str:
        return "Cause-specific Cox proportional hazards"

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="partial likelihood of all causes")

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)}

    def _facts(self) -> list[tuple[str, str]]:
        return [("Ties", self._options["ties"])]

    def _risk_sets(self, rows: Rows, count: int) -> list[RiskSets]:
        """Return the risk sets of each of ``count`` causes, from one sort."""
        if self._sorted is None or self._sorted[0] is not rows.time:
            is_cause = [rows.cause == code for code in range(1, count + 1)]
            if not all(map(np.any, is_cause)):  # as in a resample
                raise DataError("A cause has no events in these rows.")
            ranked = rank_times(rows.time)
            sets = [RiskSets(rows.time, own, rows.entry, rows.strata, ranked) for own in is_cause]
            self._sorted = rows.time, sets
        return self._sorted[1]

    def _cause_model(self, code: int) -> CoxPH:
        model, sample = super()._cause_model(code), self._sample
        if len(sample):
            model._likelihood = self._likelihood.causes[code - 1]
        return model

    def _prepare(self, sample: Sample) -> Sample:
        labels, rows = sample.labels["cause"].tolist(), sample.rows
        found: list[Sample] = []
        for code, sets in enumerate(self._risk_sets(rows, len(labels)), start=1):
            model = self._cox_model(sample, code)
            model._sorted = rows.time, sets
            try:
                found.append(model._prepare(model._sample))
                if differing := set(found[-1].names) ^ set(found[0].names):
                    raise DataError(
                        f"`{min(differing)}` can be estimated for only one of this cause and "
                        f"{labels[0]!r}. Merge levels, or remove the term."
                    )
            except DataError as error:
                check_within_strata(sample)  # a fault of the design itself concerns no one cause
                raise DataError(f"For the cause {labels[code - 1]!r}: {error}") from None
        first = found[0]
        sample = sample.with_rows(exog=first.rows.exog)
        return replace(sample, names=first.names, absorbed=first.absorbed, by_cause=True)

    def _kernel(self, rows: Rows) -> CauseLikelihood:
        causes = []
        for code, sets in enumerate(self._risk_sets(rows, len(self._sample.prefixes)), start=1):
            own = replace(rows, status=rows.cause == code, cause=None)
            causes.append(PartialLikelihood(own, sets, self._options["ties"]))
        return CauseLikelihood(causes)

    def _robust_caveats(self, estimate: Estimate, cov_type: str) -> list[Caveat]:
        """Warn of a cause whose events lie in few clusters, although all the events do not."""
        sample, units = self._sample, Units.read(self._sample, {})
        if cov_type != "robust" or (units.effective or 0) < FEW_CLUSTERS - 1e-6:
            return []
        caveats, labels = [], sample.labels["cause"].tolist()
        for label, effective in zip(labels, units.effective_by_cause, strict=True):
            what = f"robust errors for the cause {label!r} may be too small"
            caveats += few_clusters_caveats(what, units.count, effective, units.name)
        return caveats

    def _check_risk_sets(self, what: str) -> None:
        raise ValueError(f"{what} concerns one cause. Give `cause=`.")

    def _population(self, params: Array) -> tuple[Population, Array | float]:
        raise ValueError(
            "CauseSpecificCox cannot simulate. Fit CoxPH for one cause, or give "
            "simulate.competing_risks the coefficients of all."
        )

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
        cause: Any = None,
    ) -> Array:
        """Predict at any ``params``, from a ready-made design. See the results' ``predict``."""
        params = self._as_params(params)
        parts = np.split(params, len(self._sample.prefixes))
        if which == "linear" and cause is None:
            labels = self._sample.labels["cause"]
            return np.column_stack(
                [self.predict(params, exog, times=times, cause=c) for c in labels]
            )
        code, is_own = read_cause(self._sample, which, cause)
        if code is not None and is_own:
            model = self._cause_model(code)
            return model.predict(parts[code - 1], exog, which=which, times=times, q=q)
        request = Request.read(self, exog, False, which, times, q, False, {})
        with np.errstate(all="ignore"):
            baselines = [
                step_baseline(own, own.space.working(part), None, None)
                for own, part in zip(self._likelihood.causes, parts, strict=True)
            ]
            curves = cause_curves(baselines, params, request.new, code)
            return np.asarray(request.shaped(request.evaluate_curves(curves)))
