"""What differs between statsmodels 0.14 and 0.15, and what both expect of ``model.data``."""

from __future__ import annotations

from typing import Any

import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from ..formula.sample import Sample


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
    endog: Any = sample.rows.time
    exog: Any = sample.rows.exog.T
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
