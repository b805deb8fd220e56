"""What the models share whose risk sets keep a subject after its follow-up has ended."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, NoReturn

from ...base.compat import UnavailableError
from ...base.estimate import Estimate
from ...base.requirements import Accepts
from ...core.arrays import Array
from ...core.cox.step_curves import StepCurves
from ...core.cox.subdistribution import (
    InfiniteWeightError,
    SubdistributionLikelihood,
    SubdistributionSets,
    exits,
)
from ...core.effects import EffectDistribution
from ...core.rows import Rows
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..common.strata import check_within_strata
from ..cox.base import PartialModel
from ..cox.curves import BreslowModel
from . import fine_gray_checks as checks


class SubdistributionModel(PartialModel, BreslowModel):
    """Cox's equations with Breslow's ties, on risk sets weighted by a censoring curve."""

    _accepts = Accepts(
        cluster_role="robust",
        weights="row",
        intercept=False,
        entry=True,
        strata=True,
        zero_time=True,
        partial=True,
        causes=True,
    )
    _choices: ClassVar = {}
    _likelihood: SubdistributionLikelihood
    _is_firth, _ties = False, "breslow"

    def _checked(self, sample: Sample) -> Sample:
        """Check the design and the weights of rows whose status marks the modelled events."""
        checks.refuse_terms_of_time(sample, type(self).__name__)
        try:
            at_risk = self._at_risk(sample)
        except InfiniteWeightError as error:
            raise checks.infinite_weights(sample, error) from None
        return self._check_information(check_within_strata(sample, at_risk))

    def _risk_sets(self, rows: Rows) -> SubdistributionSets:
        if self._sorted is None or self._sorted[0] is not rows.time:
            sets = SubdistributionSets(rows, *exits(rows), rows.extras.get("censoring"))
            self._sorted = rows.time, sets
        assert isinstance(self._sorted[1], SubdistributionSets)
        return self._sorted[1]

    def _kernel(self, rows: Rows) -> SubdistributionLikelihood:
        return SubdistributionLikelihood(rows, self._risk_sets(rows))

    @property
    def _partial(self) -> SubdistributionLikelihood:
        return self._likelihood

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> StepCurves:
        return self._step_curves(params, new)

    def _default_cov_type(self) -> str:
        return "robust"

    def _require_likelihood(self) -> NoReturn:
        raise UnavailableError(
            f"{type(self).__name__} solves estimating equations, and has no likelihood: so no "
            "llf, AIC, profile, or test between two fits. Use wald_test, score_test and conf_int()."
        )

    def _amended(self, estimate: Estimate) -> Estimate:
        caveats = checks.weight_caveats(self._sample, self._likelihood.sets, estimate)
        return replace(estimate, caveats=caveats + estimate.caveats)

    def _facts(self) -> list[tuple[str, str]]:
        sample = self._sample
        curves = "one curve for all rows"
        if "censoring" in sample.labels:
            name = sample.extra_columns.get("censoring")
            curves = f"a curve for each of {len(sample.labels['censoring'])} groups"
            curves += f" of {name}" * bool(name)
        return [("Censoring", curves)]
