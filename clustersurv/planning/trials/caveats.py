"""Where a trial is too small for large-sample results."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...exceptions import BiasWarning, warn
from .large_sample import LargeSample

# Below these the formula can be over 0.03 from simulation: see docs/planning.md.
_FEWEST_CLUSTERS = 40
_FEWEST_EVENTS = 100


def is_small(limit: LargeSample, n_clusters: Any) -> Any:
    """Say whether the formula is unreliable with this number of clusters, or each of these."""
    events = np.round(n_clusters * limit.events.sum())
    return (n_clusters < _FEWEST_CLUSTERS) | (events < _FEWEST_EVENTS)


def warn_if_small(limit: LargeSample, n_clusters: int, simulated: bool) -> None:
    trial = limit.trial
    if not simulated:
        if is_small(limit, n_clusters):
            warn(
                f"This trial has {n_clusters} clusters and expects "
                f"{n_clusters * limit.events.sum():.0f} events. With under {_FEWEST_CLUSTERS} "
                f"clusters or {_FEWEST_EVENTS} events the formula's power can be out by more "
                "than 0.03. Check it with method='simulation'.",
                BiasWarning,
            )
    # The frailty and matched models keep their level for a treatment that varies within clusters.
    elif (
        n_clusters < _FEWEST_CLUSTERS
        and trial.analysis == "CoxPH"
        and not trial.small_sample
        and trial.hazard_ratio != 1
    ):
        warn(
            f"With {n_clusters} clusters the robust Wald test of CoxPH may reject a true null too "
            "often, which flatters its power. Simulate `power` with hazard_ratio=1 to see its real "
            "level. Analyse the trial with `fit(cov_type='small_sample')`, and expect less power.",
            BiasWarning,
        )
