"""New responses for the rows of a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.sampling.censoring import censoring_times, visits_around
from ...exceptions import DataWarning, warn
from ..record import FitRecord
from ..requirements import has_sampling_weights
from .follow_up import censor, follow_up_ends
from .refill import with_response


def simulate_like(
    fit: FitRecord, censored: Any, censor_time: Any, visits: Any, seed: Any
) -> pd.DataFrame:
    """Do the work of ``results.simulate``."""
    if not fit.estimate.converged:
        raise ValueError("This fit did not converge, so it has no estimates to simulate from.")
    population, limits = fit.model._population(fit.params)
    _warn_of_design(fit)
    sample, rows, generator = fit.sample, fit.sample.rows, np.random.default_rng(seed)
    times, schedule = population.draw(generator), None
    if censored is None and censor_time is None and visits is None:
        ends = np.minimum(censoring_times(rows, generator), limits)
        if rows.status.all():
            # The response may have no way to say that a time is beyond the end of a Cox baseline.
            times = np.minimum(times, limits)
    else:
        ends, schedule = follow_up_ends(
            population, generator, censored, censor_time, visits, limits
        )
    response = censor(times, ends, schedule)
    if schedule is None and "lower" in sample.response:
        time, status = response["time"], response["status"] == 1
        before, after = time, time
        if rows.upper is not None:
            before, after = visits_around(rows, time, generator)
        response["lower"] = np.where(status, before, ends)
        response["upper"] = np.where(status, np.minimum(after, ends), np.inf)
    if "lower" in response and rows.entry is not None:
        response["lower"] = np.maximum(response["lower"], rows.entry)
    if "lower" in sample.response:
        del response["time"], response["status"]
    elif "status" not in sample.response and response["status"].all():
        del response["status"]
    return with_response(sample, response)


def _warn_of_design(fit: FitRecord) -> None:
    name, sample, rows = type(fit.model).__name__, fit.sample, fit.sample.rows
    if fit.cluster_role == "robust" and rows.entry is None and rows.clusters.max() + 1 < len(rows):
        warn(
            f"{name} does not model the dependence within `{sample.cluster_name}`, so the rows "
            "drawn are independent. FrailtyCox, FrailtyPH and FrailtyAFT draw cluster effects.",
            DataWarning,
        )
    if rows.case_weights.max() > 1 and not has_sampling_weights(sample):
        warn(
            "Each row gets one new response, whatever its weight. If the weights count subjects, "
            "repeat the rows before fitting, so that each subject gets its own.",
            DataWarning,
        )
