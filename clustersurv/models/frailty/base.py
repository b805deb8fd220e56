"""What the models share whose cluster effect multiplies the hazard."""

from __future__ import annotations

from ...core.frailty.distributions import FrailtyDistribution
from ..common.simulable import SimulableModel
from .effects import Frailty


class FrailtyModel(SimulableModel):
    """A model with the option ``frailty``, whose ``theta`` is the last parameter."""

    def _cluster_effect(self) -> Frailty:
        return Frailty(self._options.get("truncation") == "conditional", self._options["frailty"])

    @property
    def _distribution(self) -> FrailtyDistribution:
        return self._cluster_effect().distribution

    def _ancillary(self) -> dict[str, str]:
        return super()._ancillary() | {"theta": self._distribution.meaning}
