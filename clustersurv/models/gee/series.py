"""Checking the occasions, the weighting and the censoring of a model for series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...base.estimate import Caveat
from ...core.gee.exponential_processes import PROCESSES
from ...core.gee.working_correlation import MAX_DENSE_OCCASIONS, STRUCTURES
from ...core.risk_sets import tie_upper_limit
from ...core.rows import Rows
from ...exceptions import DataError, DataWarning, FormulaError, warn
from ...formula.columns.cells import parse_number
from ...formula.columns.table import listing
from ...formula.sample import Sample


def number_occasions(sample: Sample, corr: str) -> Sample:
    """Replace the occasions' codes by whole numbers from zero, and record their names."""
    if "occasion" not in sample.labels:
        if STRUCTURES[corr].needs_order:
            raise FormulaError(
                f"corr={corr!r} depends on which occasion each row is, so it needs `occasion=`."
            )
        return replace(sample, model_constants={"occasions": []})
    labels, codes = sample.labels["occasion"], sample.rows.extras["occasion"]
    repeated = pd.Index(sample.rows.clusters * len(labels) + codes).duplicated(keep=False)
    if repeated.any():
        raise DataError(f"A subject has the same occasion twice, in {sample.some_rows(repeated)}.")
    values = np.array([parse_number(label) for label in labels.tolist()], dtype=float)
    whole = (
        np.isfinite(values).all()
        and (values == np.round(values)).all()
        and len(set(values)) == len(values)
    )
    has_lags = corr in ("ar1", "ma1", "toeplitz")
    if has_lags and not whole:
        raise DataError(
            f"corr={corr!r} counts lags, so `occasion` must hold whole numbers such as 1, 2, 3. It "
            f"has {listing(labels)}."
        )
    names = [str(label) for label in labels]
    if has_lags:
        codes, names = (values - values.min()).astype(np.int64)[codes], []
        # Refits read the occasions back through the labels, which must follow the new codes.
        numbers = pd.RangeIndex(codes.max() + 1)
        sample = replace(sample, labels=sample.labels | {"occasion": numbers})
        keys = np.sort(sample.rows.clusters * (codes.max() + 2) + codes)
        if corr != "toeplitz" and not (np.diff(keys) == 1).any():
            message = (
                "No subject has two occasions with consecutive numbers, so the working "
                "correlation is zero. Number the occasions 1, 2, 3, ..."
            )
            warn(message, DataWarning)
            sample = replace(sample, caveats=[*sample.caveats, message])
    sample = sample.with_rows(extras=sample.rows.extras | {"occasion": codes})
    return replace(sample, model_constants={"occasions": names[:MAX_DENSE_OCCASIONS]})


def check_weighting(sample: Sample, options: Mapping[str, Any]) -> None:
    """Check what the weights built on a process's covariance need."""
    weighting, rho = options["weighting"], options["rho"]
    limits = sample.rows.extras.get("censor_time")
    if weighting == "correlation":
        if rho is not None or limits is not None:
            raise ValueError("`rho` and `censor_time` are for weighting='optimal' or 'hasan'.")
        return
    if options["baseline"] != "exponential" or options["corr"] not in PROCESSES:
        raise ValueError(
            f"weighting={weighting!r} needs baseline='exponential', and corr='ar1', 'ma1' or "
            "'exchangeable'."
        )
    if rho is not None and not 0 <= rho < 1:
        raise ValueError(f"rho must be at least 0 and below 1, not {rho!r}.")
    if limits is None:
        if weighting == "optimal":
            raise ValueError(
                "weighting='optimal' needs `censor_time`. If it is unknown, use 'correlation'."
            )
        return
    time = sample.rows.time
    later = limits > tie_upper_limit(time)
    wrong = (tie_upper_limit(limits) < time) | (~sample.rows.status & later)
    if wrong.any():
        raise DataError(
            "`censor_time` must equal the time of a censored row, and not precede that of an "
            f"event. See {sample.some_rows(wrong)}."
        )


def censoring_caveats(rows: Rows, weighting: str) -> list[Caveat]:
    """Say where the censoring makes the estimating equations biased."""
    messages = []
    if weighting == "hasan" and "censor_time" not in rows.extras and not rows.status.all():
        messages.append(
            "Without `censor_time`, Hasan's weights depend on the outcome and the estimates are "
            "inconsistent. Use weighting='correlation'."
        )
    sizes, censored = np.bincount(rows.clusters), np.bincount(rows.clusters, ~rows.status)
    # Independent censoring would leave some series with no censored spell, and some with several.
    one_each = censored.max() == 1 and censored.mean() > 0.7
    if one_each and (sizes > 1).sum() >= 10 and sizes.min() < sizes.max():
        messages.append(
            "Nearly every series has just one censored spell, as gap times within a fixed "
            "follow-up do. A long spell then shortens the follow-up of the next, which biases the "
            "estimates. Use CoxPH on start-stop rows, or a frailty model."
        )
    return [Caveat("bias", message) for message in messages]
