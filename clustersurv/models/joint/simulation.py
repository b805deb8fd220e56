"""New histories for the subjects of a joint fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...base.recurrences import as_list
from ...base.simulation.refill import with_response
from ...core.arrays import Array
from ...core.cox.step_curves import StepCurves
from ...core.parametric.curves import Curves
from ...core.risk_sets import tie_upper_limit
from ...core.rows import Rows
from ...core.sampling.censoring import censoring_times
from ...core.sampling.histories import draw_histories
from ...core.sampling.times import Quantile, family_quantile, step_quantile
from ...core.segments import Segments
from ...formula.new_data import NewData
from .base import PARTS
from .predictor import JointPredictor


def _periods(rows: Rows) -> tuple[Array, Array]:
    """Join each subject's adjacent rows that the model cannot tell apart: first rows, and ends."""
    order = np.lexsort((rows.time, rows.clusters))
    own = rows.take(order)
    key = np.vstack([own.clusters, own.stratum_codes, own.exog])
    after_gap = own.entry_times[1:] > tie_upper_limit(own.time[:-1])
    runs = Segments.of_runs(np.cumsum(np.append(True, after_gap | np.diff(key).any(axis=0))))
    return order[runs.starts], own.time[runs.stops - 1]


def simulate_histories(predictor: JointPredictor, censor_time: Any, seed: Any) -> pd.DataFrame:
    """Do the work of ``results.simulate``."""
    fit, model, generator = predictor.fit, predictor.model, np.random.default_rng(seed)
    sample = fit.require_data()
    rows, (first, stop) = sample.rows, _periods(sample.rows)
    start, subjects = rows.entry_times[first], rows.clusters[first]
    runs = Segments.of_runs(subjects)
    last, died = runs.stops - 1, np.bincount(rows.clusters, rows.extras["terminal"]) > 0
    if censor_time is None:
        followed = Rows(stop[last], died, rows.exog[:0, last], entry=start[runs.starts])
        ends = np.minimum(censoring_times(followed, generator), rows.time.max())
    elif np.ndim(censor_time) == 0 and 0 < censor_time < np.inf:
        ends = np.full(runs.count, float(censor_time))
    else:
        raise ValueError(f"`censor_time` must be one positive, finite time, not {censor_time!r}.")
    stop[last] = np.inf
    stop, quantiles = np.minimum(stop, runs.repeat(ends)), list[Quantile]()
    new = NewData.of_sample(sample).take(first)
    if baselines := predictor.baselines():
        stop = np.minimum(stop, baselines[0].follow_up[rows.stratum_codes[first]])
    kept = np.flatnonzero(stop > tie_upper_limit(start))
    for part in PARTS:
        curves = predictor.part_curves(new.take(kept), None, part)
        if isinstance(curves, StepCurves):
            quantiles.append(step_quantile(curves, start[kept]))
        else:
            assert isinstance(curves, Curves)
            quantiles.append(
                family_quantile(curves.family, curves.eta, curves.ancillary, None, start[kept])
            )
    w = model._cluster_effect().sampler(fit.params)(generator, runs.count)[subjects[kept]]
    periods = subjects[kept], start[kept], stop[kept]
    drawn = draw_histories(
        *periods, (quantiles[0], quantiles[1]), (w, fit.params[-1] * w), generator
    )
    source = first[kept][drawn.window]
    repeated = replace(
        sample,
        rows=replace(rows.take(source), entry=drawn.start),
        index=pd.RangeIndex(len(source)),
        positions=None if sample.positions is None else sample.positions[source],
        labels={part: own for part, own in sample.labels.items() if part != "cause"},
        response={"entry": "start"} | sample.response,
    )
    events, deaths = (as_list(model._options[part]) for part in PARTS)
    causes = [
        0 if model._options["censored"] is None else model._options["censored"],
        next((value for value in events if value not in deaths), events[0]),
        next((value for value in deaths if value not in events), deaths[0]),
    ]
    response = {"time": drawn.stop, "status": pd.Index(causes).take(drawn.cause).to_numpy()}
    return with_response(repeated, response).reset_index(drop=True)
