"""A survival probability that concerns both members of a pair, and its limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...base.prediction.prediction import Prediction
from ...base.prediction.predictor import Predictor
from ...base.prediction.request import Request
from ...base.record import FitRecord
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...formula.new_data import NewData


@dataclass(frozen=True)
class PairCurve:
    """The log of a probability as a function of the parameters: (pairs, columns)."""

    log_survival: Callable[[Array], Array]
    index: pd.Index
    columns: pd.Index
    times: Array  # each column's latest time
    labelled: bool

    def predict(self, fit: FitRecord) -> Any:
        """Return the probabilities at the estimate."""
        values = np.exp(self.log_survival(fit.params))
        return pd.DataFrame(values, self.index, self.columns) if self.labelled else values

    @np.errstate(all="ignore")
    def prediction(self, fit: FitRecord) -> Prediction:
        """Return them with errors by the delta method."""
        n = len(self.index)
        new = NewData(self.index, np.ones(n, dtype=bool), np.zeros((0, n)))
        cells = np.arange(n).repeat(len(self.times)), np.tile(self.times, n)
        fields = new, "survival", self.columns, *cells, self.labelled, False
        request, predictor = _PairRequest(*fields, curve=self), Predictor(fit)
        values = request.evaluate(fit.model, fit.params, None)
        se = np.sqrt(predictor.curve_variance(request, values))
        # A plain request keeps the result free of the fit, and so able to be pickled.
        return Prediction(Request(*fields), values, se, predictor.df(request))


@dataclass(frozen=True, kw_only=True)
class _PairRequest(Request):
    curve: PairCurve

    def evaluate(
        self, model: Specification, params: Array, effects: EffectDistribution | None
    ) -> Array:
        cumhaz = 0.0 - self.curve.log_survival(params).ravel()
        # At time zero the copula's terms leave rounding error, whose log would vary wildly.
        return cumhaz * (self.points > 0)
