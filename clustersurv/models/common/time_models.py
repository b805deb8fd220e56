"""What the models with a parametric distribution of log time share."""

from __future__ import annotations

from dataclasses import replace

from ...base.model import SurvivalModel
from ...base.traits import ModelTraits, Ratio
from ...core.parametric.error_distributions import ErrorDistribution, ExtremeValue, Logistic, Normal
from ...core.parametric.location_scale import LocationScale
from ...exceptions import FormulaError
from ...formula.sample import Sample
from .strata import by_stratum, check_strata

#: The errors of each value of ``dist=``.
DISTRIBUTIONS: dict[str, type[ErrorDistribution]] = {
    "weibull": ExtremeValue,
    "exponential": ExtremeValue,
    "lognormal": Normal,
    "loglogistic": Logistic,
    "gumbel": ExtremeValue,
}


class TimeModel(SurvivalModel):
    """A model with the option ``dist``, and a ``sigma`` for each stratum."""

    @property
    def _has_scale(self) -> bool:
        return self._options["dist"] != "exponential"

    @property
    def _is_gumbel(self) -> bool:
        return self._options["dist"] == "gumbel"

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), risk_sign=-1, allows_negative_times=self._is_gumbel)

    def _title(self) -> str:
        if self._is_gumbel:
            return "Gumbel regression for the times themselves"
        return f"{self._options['dist'].capitalize()} accelerated failure times"

    def _ancillary(self) -> dict[str, str]:
        return dict.fromkeys(by_stratum(("sigma",), self._sample) if self._has_scale else (), "")

    def _ratios(self) -> dict[str, Ratio]:
        if self._is_gumbel:
            return {}
        ratios = {"time": Ratio(1)}
        if (
            DISTRIBUTIONS[self._options["dist"]] is ExtremeValue
            and "strata" not in self._sample.labels
        ):
            ratios["hazard"] = Ratio(-1, "sigma" if self._has_scale else None)
        return ratios

    def _prepare(self, sample: Sample) -> Sample:
        if sample.rows.strata is not None and not self._has_scale:
            raise FormulaError(
                "Strata give each its own sigma, and the exponential has none. For an intercept "
                "per stratum, use the variable as a covariate or fit ParametricPH."
            )
        check_strata(sample)
        return super()._prepare(sample)

    def _family(self) -> LocationScale:
        errors = DISTRIBUTIONS[self._options["dist"]]()
        return LocationScale(
            errors, self._sample.n_strata, not self._has_scale, 1.0 if self._is_gumbel else None
        )
