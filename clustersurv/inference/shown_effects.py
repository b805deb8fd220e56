"""What comparisons, tables and forest plots show of a fit, or of fits that were pooled."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.estimate import Caveat
from ..base.postestimation.ratios import main_ratio, ratio_table
from ..base.record import FitRecord, record_of
from ..core.arrays import Array
from .imputation import Pooled

#: The symbol and the meaning of each kind of ratio.
RATIOS = {
    "hazard": ("HR", "hazard ratio"),
    "time": ("TR", "time ratio"),
    "odds": ("OR", "odds ratio"),
    "mean": ("MR", "ratio of the mean numbers of events"),
    "subdistribution hazard": ("SHR", "subdistribution hazard ratio"),
}


def ratio_kind(fit: FitRecord) -> str | None:
    """Return the key in ``RATIOS`` of a fit's effects, or None if they are coefficients."""
    kind = main_ratio(fit)
    return kind and "subdistribution " * fit.traits.is_subdistribution + kind


def fits_of(result: Any) -> list[Any]:
    """Return the one fit, or each fit that was pooled."""
    return result.fits if isinstance(result, Pooled) else [result]


def records_of(result: Any) -> list[FitRecord]:
    """Return the record of a fit, or of each fit that was pooled."""
    return [record_of(fit) for fit in fits_of(result)]


def caveats_of(result: Any) -> list[Caveat]:
    """Return the caveats of every fit, and those of their pooling."""
    own = [caveat for fit in records_of(result) for caveat in fit.caveats]
    return own + (result._caveats() if isinstance(result, Pooled) else [])


def model_names(fits: Iterable[FitRecord]) -> list[str]:
    """Name fits after their models, with a number where a model comes several times."""
    kinds = [type(fit.model).__name__ for fit in fits]
    return [
        f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for i, kind in enumerate(kinds)
    ]


def slope_effects(result: Any, alpha: float) -> Array:
    """Return each slope's estimate, limits and p-value, as ratios if the model has them."""
    fit, is_pooled = records_of(result)[0], isinstance(result, Pooled)
    if (kind := main_ratio(fit)) is not None:
        ratios = result._ratios(kind, alpha) if is_pooled else ratio_table(fit, kind, alpha)
        return ratios.to_numpy()
    params = result.params if is_pooled else fit.shown_params
    return np.column_stack([params, result.conf_int(alpha), result.pvalues])[fit.slopes]
