"""What the models share whose cluster effect multiplies the hazard."""

from __future__ import annotations

import numpy as np

from ...base.model import SurvivalModel
from ...core.arrays import Array
from ...core.effects import Effects
from ...core.frailty.distributions import FRAILTIES, FrailtyLaw


class FrailtyLawModel(SurvivalModel):
    """A model with the option ``frailty``, whose ``theta`` is the last parameter."""

    _variance_name = "theta"
    _effect_is_frailty = True

    @property
    def _law(self) -> FrailtyLaw:
        return FRAILTIES[self._options["frailty"]]()

    def _ancillary(self) -> dict[str, str]:
        return super()._ancillary() | {"theta": self._law.meaning}

    def _prior(self, params: Array) -> Effects:
        return self._law.posterior(np.zeros(1, dtype=np.intp), np.zeros(1), params[-1])

    def _kendall_tau(self, params: Array) -> float:
        return self._law.kendall_tau(params[-1])
