"""What statsmodels 0.14 and 0.15 expect of ``model.data`` and of a result's wrapper."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodResultsWrapper

from ..formula.sample import Sample


class UnavailableError(NotImplementedError, ValueError, AttributeError):
    """A model or a result lacks what was asked of it. ``hasattr`` takes this for a no."""


class Wrapper(LikelihoodResultsWrapper):
    """Labels what a result holds, and hands out copies of it."""

    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def __getattribute__(self, name: str) -> Any:
        try:
            value = super().__getattribute__(name)
        except (ValueError, NotImplementedError) as error:
            raise UnavailableError(*error.args) from error
        if name == "params" and (undefined := self._results._estimate.undefined).any():
            value = value * np.where(undefined, np.nan, 1.0)
        # Before pandas 3 a Series shares its array, so `p = res.params; p *= 10` would reach it.
        return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, of some of them, or of linear combinations."""
        fit = self._results
        matrix = fit.cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is not None or np.ndim(matrix) == 0 or not fit.model._sample.labelled:
            return matrix
        names = fit._names if column is None else [fit._names[j] for j in fit._positions(column)]
        return pd.DataFrame(matrix, names, names)


class _FormulaData(PandasData):
    """Describes the design on demand, under the attribute name of either version."""

    sample: Sample

    @property
    def design_info(self) -> Any:
        assert self.sample.design is not None
        return self.sample.design.patsy_info(self.sample.names)

    model_spec = design_info

    @property
    def frame(self) -> pd.DataFrame | None:
        source, positions = self.sample.source, self.sample.positions
        return None if source is None or positions is None else source.frame(positions)


def model_data(sample: Sample, param_names: list[str]) -> ModelData:
    """Wrap the rows without copying them. The constant was found already, by the rank check."""
    endog: Any = sample.rows.time.view()
    exog: Any = sample.rows.exog.T
    endog.flags.writeable = exog.flags.writeable = False  # `model.exog` must not alter the model
    if not sample.labelled:
        data = ModelData(endog, exog, hasconst=False)
    else:
        endog = pd.Series(endog, index=sample.index, name=sample.time_name, copy=False)
        columns = pd.Index(sample.names, dtype=object)
        exog = pd.DataFrame(exog, index=sample.index, columns=columns, copy=False)
        data = (PandasData if sample.design is None else _FormulaData)(endog, exog, hasconst=False)
    data.sample = sample
    data.formula = sample.formula
    data.ynames = sample.time_name
    data.xnames = data.param_names = param_names
    data.k_constant = int(sample.rows.constant is not None)
    return data
