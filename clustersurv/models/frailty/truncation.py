"""What the parametric frailty models share: the two meanings of a late start."""

from __future__ import annotations

import numpy as np

from ...base.estimate import Caveat
from ...core.frailty.truncation import ClusterKernel, ConditionalOnEntry
from ...core.optimise.likelihood import Likelihood
from ...core.rows import Rows
from ...core.spells import count_continuations
from ...exceptions import FormulaError
from ...formula.sample import Sample
from ..common.simulable import SimulableModel

TRUNCATIONS = {
    None: "",
    "conditional": "a cluster is seen only if every member survives to its entry",
    "riskset": "entry only says when a row is at risk, and selects no cluster",
}


class ParametricFrailty(SimulableModel):
    """A parametric model with a cluster effect, and the option ``truncation``."""

    def _check_truncation(self, sample: Sample) -> None:
        if sample.rows.entry is not None and self._options["truncation"] is None:
            raise FormulaError(
                f"With delayed entry or start-stop rows, {type(self).__name__} needs "
                "`truncation=`, because its two values give different estimates. Use "
                "truncation='conditional' if a cluster is in the data only because all its "
                "members survived to their entries, as with twins recruited while both are "
                "alive: frail clusters are then under-represented. Use truncation='riskset' if "
                "the start times select nobody, as with recurrent events, or follow-up that is "
                "split for a time-varying covariate."
            )

    def _conditions_on_entry(self, rows: Rows) -> bool:
        late = rows.entry is not None and bool(rows.entry.any())
        return late and self._options["truncation"] == "conditional"

    def _truncated(self, rows: Rows, kernel: ClusterKernel) -> Likelihood:
        """Build the likelihood from a kernel that takes each row as at risk from its entry."""
        return ConditionalOnEntry(rows, kernel) if self._conditions_on_entry(rows) else kernel(rows)

    def _facts(self) -> list[tuple[str, str]]:
        if self._sample.rows.entry is None:
            return []
        kind = self._options["truncation"]
        return [("Truncation", f"{kind}: {TRUNCATIONS[kind]}")]

    def _caveats(self) -> list[Caveat]:
        rows = self._sample.rows
        if not self._conditions_on_entry(rows):
            return []
        if not (count := count_continuations(rows.clusters, rows.entry_times, rows.time)):
            return []
        message = (
            f"{count} rows start just when another row of their cluster stops, so they look like "
            "pieces of one follow-up. truncation='conditional' takes each for a separate member "
            "who survived from time zero, which biases the estimates. Use truncation='riskset' "
            "for recurrent events and split rows."
        )
        return [Caveat("bias", message)]


def has_one_time_per_cluster(rows: Rows) -> bool:
    """Say whether each cluster is one row, or one follow-up that was cut into pieces."""
    if rows.clusters.max() + 1 == len(rows):
        return True
    if rows.entry is None:
        return False
    order = np.lexsort((rows.entry, rows.clusters))
    before, after = order[:-1], order[1:]
    joined = ~rows.status[before] & np.isclose(rows.time[before], rows.entry[after], 1e-9, 0)
    return bool((joined | (rows.clusters[before] != rows.clusters[after])).all())
