"""The copula and the margins of a model for pairs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.estimate import Caveat
from ...base.model import SurvivalModel
from ...core.arrays import Array
from ...core.copulas import COPULAS, Copula
from ...core.copulas.copula_pairs import CopulaPairs
from ...core.rows import Rows


class CopulaModel(SurvivalModel):
    """A model with the options ``family`` and ``margins``, whose last parameter is theta."""

    @property
    def _copula(self) -> Copula:
        return COPULAS[self._options["family"]]()

    @property
    def _free_shapes(self) -> bool:
        return self._options["margins"] == "weibull"

    @property
    def _members(self) -> list[Any]:
        return self._sample.labels["member"].tolist()

    def _kernel(self, rows: Rows) -> CopulaPairs:
        return CopulaPairs(rows, self._copula, self._free_shapes)

    def _boundary_caveat(self, theta: float) -> Caveat:
        """Say what it means, in this family, that theta is at an end of its range."""
        meaning = self._copula.at_ends[int(theta > self._copula.lower)]
        message = (
            f"`{self.exog_names[-1]}` is estimated at {theta:g}, an end of its range, and has no "
            f"standard error: {meaning}."
        )
        return Caveat("boundary", message)

    def _shapes(self, params: Array) -> Array:
        return params[-3:-1] if self._free_shapes else np.ones(2)
