"""What the models share whose cluster effect multiplies the hazard."""

from __future__ import annotations

import numpy as np

from ...base.model import SurvivalModel
from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.frailty.distributions import FRAILTIES, FrailtyDistribution


class FrailtyModel(SurvivalModel):
    """A model with the option ``frailty``, whose ``theta`` is the last parameter."""

    _variance_name = "theta"
    _effect_is_frailty = True

    @property
    def _distribution(self) -> FrailtyDistribution:
        return FRAILTIES[self._options["frailty"]]()

    def _ancillary(self) -> dict[str, str]:
        return super()._ancillary() | {"theta": self._distribution.meaning}

    def _prior(self, params: Array) -> EffectDistribution:
        return self._distribution.posterior(np.zeros(1, dtype=np.intp), np.zeros(1), params[-1])

    def _kendall_tau(self, params: Array) -> float:
        return self._distribution.kendall_tau(params[-1])
