"""Random effects with an unspecified baseline hazard."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...base.estimate import Caveat, Estimate
from ...base.prediction.averages import Average, Averaging
from ...base.requirements import Accepts
from ...base.saving.names import CacheKey
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.cox.baseline import StepBaseline
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.mixed.cox import MixedPartial
from ...core.mixed.cox_rows import BINS
from ...core.mixed.curve_errors import MixedCurveErrors, Sensitivity
from ...core.mixed.terms import RandomDesign, RandomTerm
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..cox.cox_ph import CoxPH
from ..frailty.frailty_cox_results import FrailtyCoxPredictor, frailty_curves
from .base import MixedModel
from .results import MixedResults


class MixedCoxPredictor(FrailtyCoxPredictor):
    """Predicts step curves, with variances that allow for the baseline and the effects."""

    @property
    def _model(self) -> MixedCox:
        assert isinstance(self.fit.model, MixedCox)
        return self.fit.model

    def step_baseline(self) -> StepBaseline:
        return self.fit.cached(
            CacheKey.FRAILTY_BASELINE, lambda: self._model._baseline(self.fit.params)
        )

    def _steps(self) -> Array:
        estimate = self.fit.estimate
        steps = 1e-3 * np.sqrt(np.maximum(np.nan_to_num(np.diag(estimate.model_covariance)), 0.0))
        steps = np.where(estimate.positive, np.minimum(steps, estimate.params / 10), steps)
        for j, _, _ in estimate.correlations:
            steps[j] = min(steps[j], (1 - abs(estimate.params[j])) / 10)
        return np.where(estimate.diverging == 0, steps, 0.0)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity.of(self._model._likelihood, self.fit.params, self._steps())

    def _errors(self, new: NewData) -> MixedCurveErrors:
        likelihood, common, loadings = self._model._likelihood, self._common_errors(new), None
        if self.conditional:
            assert new.random is not None and new.groups is not None
            some, structure = (
                np.unique(np.asarray(common[0].clusters), True)[1],
                self._model._structure,
            )
            terms = [
                RandomTerm(
                    new.random[own.columns],
                    new.groups[structure.groupings.index(own.grouping)],
                    term.count,
                ).take(some)
                for own, term in zip(structure.components, likelihood.terms, strict=True)
            ]
            loadings = RandomDesign(terms).matrix @ likelihood.reported()
        jumps = likelihood.rows.terms, self._sensitivity.posterior.log_jumps
        return MixedCurveErrors(*common, *jumps, likelihood, self._sensitivity, loadings)

    def average(self, task: Averaging) -> Average:
        errors = self._errors(task.new)
        by_row, gradient, influence = errors.average(task.weights, task.times, task.is_area)
        return Average(by_row, gradient, independent=influence)


class MixedCoxResults(MixedResults):
    """Mixed results whose curves are steps."""

    _predictor_class = MixedCoxPredictor


class MixedCox(MixedModel):
    r"""Proportional hazards with an unspecified baseline, and normal random effects.

    The terms are lme4's: ``(1 + trt | centre)``, ``(1 | centre/ward)``, ``(1 | a) + (1 | b)``,
    ``(1 + x || g)`` and ``(0 + x | g)``. A plain ``| g`` at the end is ``(1 | g)``.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, 1 for an event and 0 for censoring, and the levels
        of one random intercept. Any other term needs ``from_formula``.
    ties : {"efron", "breslow"}
    relatedness : dict, optional
        Known correlations between the levels of a grouping: ``{"id": K}``, or for several
        variances ``{"id": {"A": KA, "C": KC}}``. K is a labelled frame, a pair (sparse matrix, ids)
        or the result of ``kinship``. It is matched by label and used as given.
    **data
        ``entry``, ``strata``, ``offset`` and ``missing``.

    Notes
    -----
    .. math:: h_i(t) = h_{0,\text{stratum}}(t) \exp(x_i'\beta + z_i'b), \qquad b \sim N(0, \Sigma).

    As in R's coxme, the coefficients and b maximise the penalised partial likelihood
    :math:`l - b'\Sigma^{-1}b / 2`. The variances maximise ``llf``, which is Laplace's approximation

    .. math:: l - b'\Sigma^{-1}b / 2 - \log\det(I + \Sigma H) / 2,

    where H is the whole information on b. So ``score`` is near zero for the coefficients, but not
    zero. The default errors allow for estimating the variances; ``fit(cov_type="theta_fixed")``
    gives coxme's, which do not. The approximation needs a few events for each level, and warns
    without them. A late entry changes the risk sets only.

    References
    ----------
    - Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized
      partial likelihood. Biometrics, 56, 1016-1022.
    - Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and
      frailty. Journal of Computational and Graphical Statistics, 12, 156-175.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eortc = cs.datasets.load("eortc")
    >>> res = cs.MixedCox.from_formula("time + status ~ trt + (1 | centre)", eortc).fit()
    >>> res.params.round(4).to_dict()
    {'trt': 0.7086, 'sd(Intercept|centre)': 0.3292}
    """

    _accepts = Accepts(
        cluster_role="random",
        weights="none",
        intercept=False,
        entry=True,
        strata=True,
        zero_time=True,
        partial=True,
        random_terms=True,
    )
    _choices: ClassVar = {"ties": ("efron", "breslow")}
    _results_class = MixedCoxResults
    _likelihood: MixedPartial

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        ties: str = "efron",
        relatedness: Any = None,
        **data: Any,
    ) -> None:
        options = {"ties": ties, "relatedness": relatedness}
        super().__init__(endog, exog, status, groups, options, data)

    @property
    def _is_laplace(self) -> bool:
        return True

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="partial likelihood")

    def _title(self) -> str:
        return "Cox model with normal random effects"

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)}

    def _facts(self) -> list[tuple[str, str]]:
        return [("Ties", self._options["ties"])]

    def _prepare(self, sample: Sample) -> Sample:
        sample = CoxPH(self._with_structure(sample), None, ties=self._options["ties"])._sample
        if not sample.names and len(sample.labels["groups"]) == len(sample):
            raise DataError(
                f"Every level of `{sample.cluster_name}` has one row, so its effect cannot be told "
                "from the baseline. For independent rows use CoxPH."
            )
        return self._checked(sample)

    def _kernel(self, rows: Rows) -> MixedPartial:
        return MixedPartial(rows, self._options["ties"], self._structure.terms(rows))

    def _integration(self, estimate: Estimate) -> tuple[str, list[Caveat]]:
        bins = f", with time in {BINS} bins for the determinant"
        return "Laplace's approximation" + bins * (not self._likelihood.rows.is_exact), []

    def _exact_model(self, terms: list[RandomTerm]) -> str:
        if len(terms) == 1 and terms[0].is_intercept and terms[0].related is None:
            return f"fit FrailtyCox with frailty='lognormal' and `| {self._sample.cluster_name}`"
        late = " and truncation='riskset'" * (self._sample.rows.entry is not None)
        return f"fit MixedPH, with baseline='spline' for a flexible hazard{late}"

    def _baseline(self, params: Array) -> StepBaseline:
        return self._likelihood.baseline(self._likelihood.space.working(params))

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> StepCurves:
        return frailty_curves(params, new, effects, self._baseline(params))
