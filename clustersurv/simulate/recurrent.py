"""Histories of recurrent events that death ends."""

from __future__ import annotations

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..base.simulation.follow_up import per_row
from ..core.parametric.baselines import Weibull
from ..core.parametric.hazards import ProportionalHazards
from ..core.sampling.histories import draw_histories
from ..core.sampling.times import family_quantile
from ..exceptions import DataWarning, warn
from .layout import Layout, by_part, check_positive, log_frailty, read_params

_PARTS = "event:", "terminal:"
#: A name that is, or looks like, one of these is not taken for a new covariate.
_RESERVED = ("alpha", "event", "terminal", "death", "recurrence", "recurrent")


def _check_names(names: list[str], described: Collection[str]) -> None:
    """Keep a misnamed parameter or part from becoming a covariate. ``names`` lack their parts."""
    usage = "The parts are 'event:' and 'terminal:', and `theta` and `alpha` take none."
    for name in dict.fromkeys(names):
        factors = [] if name in described else name.split(":")
        for factor in factors:
            if factor not in described and get_close_matches(factor.lower(), _RESERVED, 1, 0.85):
                raise ValueError(
                    f"`params` has the unknown name {factor!r}. {usage} If it is a covariate, name "
                    "it in `covariates`."
                )
        if len(factors) > 1 and factors[0] not in (*described, *names, "treat"):
            warn(
                f"{name!r} in `params` is read as an interaction with a new covariate "
                f"`{factors[0]}`. {usage} If it is a covariate, name it in `covariates`.",
                DataWarning,
            )


def recurrent_events(
    n_subjects: int,
    *,
    params: Any,
    frailty: Any = "gamma",
    covariates: Any = None,
    censor_time: Any = 1.0,
    seed: Any = None,
) -> pd.DataFrame:
    r"""Draw subjects' recurrences until death or censoring, as start-stop rows.

    Parameters
    ----------
    n_subjects : int
    params : dict or Series
        As ``JointFrailty`` with Weibull baselines names them: ``event:treat``,
        ``terminal:Intercept``, ``event:shape``, ``theta``, ``alpha``. A coefficient or shape
        without a part applies to both. Left out, the shapes and ``alpha`` are 1 and the rest are 0.
        If no name has ``terminal:``, nobody dies. A covariate whose name is like that of a part or
        a parameter, such as ``death``, must be in ``covariates``.
    frailty, covariates, seed
        As in ``frailty_ph``. Covariates are constant within subjects.
    censor_time : float, array_like or callable
        The end of follow-up: one time, one for each subject, or a function ``(rng, n)``.

    Returns
    -------
    DataFrame
        ``id`` (from 1), the covariates, ``start``, ``stop`` and ``cause``, which is 1 for a
        recurrence, 2 for death and 0 for censoring.

    Notes
    -----
    Given a frailty u, recurrences are a Poisson process, and death is independent of them:

    .. math:: R(t) = u \, t^{\text{shape}_e} \exp(x'\beta), \qquad
              H(t) = u^\alpha \, t^{\text{shape}_d} \exp(x'\gamma).

    References
    ----------
    - Liu, L., Wolfe, R. A. and Huang, X. (2004). Shared frailty models for recurrent events and a
      terminal event. Biometrics, 60, 747-756.

    Examples
    --------
    >>> import clustersurv as cs
    >>> truth = {"event:treat": -0.5, "terminal:Intercept": -1, "theta": 0.5}
    >>> data = cs.simulate.recurrent_events(100, params=truth, censor_time=3, seed=1)
    >>> list(data.columns)
    ['id', 'treat', 'start', 'stop', 'cause']
    """
    generator, values = np.random.default_rng(seed), read_params(params)
    layout = Layout(n_subjects, 1, covariates, generator)
    theta, alpha = layout.take(values, {"theta": 0.0, "alpha": 1.0})
    own_values, quantiles = by_part(values, _PARTS), []
    _check_names([name for own in own_values for name in own], layout.columns)
    has_deaths = any(name.startswith("terminal:") for name in values)
    for own, never in zip(own_values, (False, not has_deaths), strict=True):
        (shape,) = layout.take(own, {"shape": 1.0})
        check_positive("shape", shape)
        eta = layout.predictor(own, ("shape (each for one part or for both)", "theta", "alpha"))
        family = ProportionalHazards(Weibull())
        quantiles.append(family_quantile(family, eta - (np.inf if never else 0), np.array([shape])))
    for name in {"id", "start", "stop", "cause"}.intersection(layout.columns):
        raise ValueError(f"A covariate cannot be called {name!r}. Give it another name.")
    subjects = layout.clusters
    stop = per_row("`censor_time`", censor_time, subjects, generator).astype(float)
    if not (np.isfinite(stop) & (stop > 0)).all():
        raise ValueError("`censor_time` must be positive and finite.")
    w = log_frailty(frailty, theta)(generator, len(subjects))
    parts = (quantiles[0], quantiles[1]), (w, alpha * w if alpha else np.zeros(len(w)))
    drawn = draw_histories(subjects, 0 * stop, stop, *parts, generator)
    columns = {name: column[drawn.window] for name, column in layout.columns.items()}
    response = {"start": drawn.start, "stop": drawn.stop, "cause": drawn.cause}
    return pd.DataFrame({"id": drawn.window + 1, **columns, **response})
