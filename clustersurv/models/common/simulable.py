"""Models that determine the distribution of the times, and so can simulate."""

from __future__ import annotations

from ...base.model import SurvivalModel
from ...base.simulation.populations import fitted_population
from ...core.arrays import Array
from ...core.sampling.times import Population


class SimulableModel(SurvivalModel):
    """A model whose times are drawn by inverting its curves, given any cluster effect."""

    def _population(self, params: Array) -> tuple[Population, Array | float]:
        return fitted_population(self, params)
