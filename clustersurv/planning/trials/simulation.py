"""Power by drawing trials and fitting the planned model to each."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...models.cox.cox_ph import CoxPH
from ...models.cox.matched_cox import MatchedCox
from ...models.frailty.frailty_ph import FrailtyPH
from ...simulate import frailty_ph, study
from .censoring import PATTERNS
from .trial import Trial

_MODELS: dict[str, Any] = {"FrailtyPH": FrailtyPH, "MatchedCox": MatchedCox, "CoxPH": CoxPH}


def draw(trial: Trial, n_clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw one trial's data."""
    sizes = rng.choice(trial.sizes, n_clusters)
    if trial.design == "cluster":
        treat = np.repeat(np.arange(n_clusters) % 2, sizes)
    elif trial.design == "multicentre":
        treat = np.arange(sizes.sum()) % 2
    else:
        treat = np.zeros(sizes.sum(), dtype=int)
        treat[np.cumsum(sizes) - 1] = 1
    ends = None
    if trial.log_scale < np.inf:
        ends = np.exp(trial.log_scale) * PATTERNS[trial.censoring].draw(rng, len(treat))
    return frailty_ph(
        n_clusters,
        sizes,
        params={"treat": trial.log_hazards[1], "theta": trial.theta},
        covariates={"treat": treat},
        censor_time=ends,
        seed=rng,
    )


def simulate(
    trial: Trial, n_clusters: int, n_replicates: int, seed: Any, n_jobs: int | None
) -> tuple[float, float]:
    """Return the shares of trials that reject, and that have no usable fit."""
    model = _MODELS[trial.analysis]
    options = {"cov_type": "small_sample"} if trial.small_sample else {}
    rows = study(
        lambda rng: draw(trial, n_clusters, rng),
        lambda data: model.from_formula("time + status ~ treat | cluster", data).fit(**options),
        n_replicates=n_replicates,
        alpha=trial.alpha,
        seed=seed,
        n_jobs=n_jobs,
    ).replicates
    # The study's own power leaves failed fits out. Here they count as not rejecting.
    pvalues = rows.pvalue[rows.parameter == "treat"]
    rejected, failed = (pvalues < trial.alpha).sum(), n_replicates - pvalues.count()
    return float(rejected / n_replicates), float(failed / n_replicates)
