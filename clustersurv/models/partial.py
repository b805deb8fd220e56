"""What the models with Cox's partial likelihood share."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ..base.model import SurvivalModel
from ..base.specification import Ratio
from ..core.exact_ties import EXACT_TIES
from ..core.links import LOG
from ..core.partial import TIES, PartialLikelihood
from ..core.risk_sets import RiskSets
from ..core.rows import Rows
from ..exceptions import DataError
from ..formula.sample import Sample


class PartialModel(SurvivalModel):
    """A model whose baseline hazard is left unspecified."""

    _choices: ClassVar = {"ties": TIES}
    _likelihood_kind = "partial likelihood"
    _likelihood: PartialLikelihood
    _sorted: tuple[object, RiskSets] | None = None

    def _ranked(self, rows: Rows) -> Rows:
        """Return the rows as the risk sets see them."""
        return rows

    def _risk_sets(self, rows: Rows) -> RiskSets:
        # The rank check and the kernel both need them, and sorting is much of a fit's time.
        if self._sorted is None or self._sorted[0] is not rows.time:
            self._sorted = rows.time, RiskSets.of(self._ranked(rows))
        return self._sorted[1]

    def _kernel(self, rows: Rows) -> PartialLikelihood:
        sets = self._risk_sets(rows)
        return PartialLikelihood(self._ranked(rows), sets, self._options["ties"], self._link)

    def _partial_likelihood(self, rows: Rows) -> PartialLikelihood:
        return self._likelihood

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)} if self._link == LOG else {}

    def _facts(self) -> list[tuple[str, str]]:
        return [("Ties", self._options["ties"])]

    def _at_risk(self, sample: Sample) -> np.ndarray:
        """Mask the rows that are in some risk set."""
        if sample.rows.weights is not None and self._options["ties"] in EXACT_TIES:
            raise DataError(
                f"ties={self._options['ties']!r} cannot use weights. Use 'efron' or 'breslow'."
            )
        sets = self._risk_sets(sample.rows)
        return sets.scatter(np.ones(len(sets.order)), len(sample)) > 0

    def _check_information(self, sample: Sample) -> Sample:
        """Refuse a column that varies within strata but within no risk set, as time itself does."""
        if sample.names and (sample.rows.entry is not None or self._options["ties"] in EXACT_TIES):
            kernel = self._kernel(sample.rows)
            information = kernel.at(kernel.start()).information()
            values, vectors = np.linalg.eigh(information)
            if values[0] < 1e-13 * sample.rows.case_weights @ sample.rows.status:
                blamed = np.flatnonzero(np.abs(vectors[:, 0]) > 0.01)
                names = ", ".join(f"`{sample.names[j]}`" for j in blamed)
                raise DataError(
                    f"The risk sets hold no information on {names}. A function of time alone is "
                    "part of the baseline hazard: keep its interactions, and drop its main effect."
                )
        return sample
