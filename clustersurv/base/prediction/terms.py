"""Each term's share of the linear predictor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...formula.settings import design_of
from .predictor import Predictor
from .request import Request


def term_shares(predictor: Predictor, request: Request) -> Any:
    """Split a request for the linear predictor into columns that add up to it."""
    fit, new = predictor.fit, request.new
    sample, design = fit.sample, design_of(fit.sample)
    position = {name: j for j, name in enumerate(sample.coefficient_names)}
    # A member's copy of the design is zero on the other's rows, so both copies make one term.
    prefixes = sample.prefixes
    if sample.parts is not None and predictor.cause is not None:
        prefixes = [prefixes[predictor.cause - 1]]
    columns: dict[str, list[int]] = {}
    if sample.has_stratum_intercepts:
        columns["Intercept"] = list(range(sample.n_strata))
    for term in design.terms:
        names = [prefix + name for prefix in prefixes for name in term.columns]
        if own := [position[name] for name in names if name in position]:
            columns.setdefault(term.name, []).extend(own)
    shares = {name: fit.params[own] @ new.exog[own] for name, own in columns.items()}

    def add(name: str, values: Array) -> None:
        while name in shares:
            name += "_"
        shares[name] = values

    if new.offset is not None:
        add("offset", new.offset)
    if new.groups is not None:
        add("cluster effect", predictor.values(request) - new.linear(fit.params[: len(new.exog)]))
    table = np.full((len(new.index), len(shares)), np.nan)
    for j, values in enumerate(shares.values()):
        table[new.complete, j] = values
    return pd.DataFrame(table, new.index, list(shares)) if request.labelled else table


def side_by_side(tables: list[Any], labels: Any) -> Any:
    """Join the shares of several causes, under an outer level of the columns."""
    if not isinstance(tables[0], pd.DataFrame):
        return np.column_stack(tables)
    return pd.concat(tables, axis=1, keys=list(labels), names=["cause", None])
