"""Reading the covariates of a study that is still being planned."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ..formula.mask import MISSING
from ..formula.reading import read_arrays
from ..formula.sample import Sample


def read_covariates(exog: Any, what: str, weights: Any, strata: Any = None) -> Sample:
    """Read a design that has no response. ``what`` names the arguments in a message."""
    exog = pd.DataFrame(exog) if isinstance(exog, dict) else exog
    given = dict.fromkeys(("status", "upper", "entry", "offset", "groups"))
    sample = read_arrays(np.ones(len(exog)), exog, given | {"weights": weights, "strata": strata})
    if sample.dropped.get(MISSING):
        raise DataError(f"{what} has missing values. Fill them in, or drop those rows.")
    return sample
