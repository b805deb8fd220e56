"""The search for the best times to hold visits."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy import optimize

from ...base.requirements import check_choice
from ...core.arrays import Array
from .arms import ALL_FAILED, LOG_TIME_LIMIT, Arms, read_followed
from .information import NO_INFORMATION


def best_visits(
    params: Any,
    n_visits: int,
    arms: Any = None,
    sizes: Any = 1,
    *,
    target: str | None = None,
    horizon: float | None = None,
    followed: Callable[[Array], Array] | None = None,
    baseline: str = "weibull",
) -> Array:
    r"""Return the visit times that make the estimates of ``ParametricPH`` most precise.

    Parameters
    ----------
    params, arms, sizes, baseline
        As in `visit_precision`. Only the proportions of `sizes` matter.
    n_visits : int
        The number of visits after time zero.
    target : str, optional
        The parameter whose variance is to be least. By default all count: the determinant of the
        information is made greatest.
    horizon : float, optional
        The latest time allowed. The last visit comes sooner if that is more informative.
    followed : callable, optional
        A smooth function that gives, for an array of times, the share who have not dropped out.

    Returns
    -------
    ndarray
        The times, in increasing order. They are best only if `params` are right, so try them in
        `visit_precision` with other values too.

    Notes
    -----
    For one group with a constant hazard, no horizon and no dropout, the greatest information per
    subject from m visits is

    .. math:: K_m = \max_D \{D^2 / (e^D - 1) + e^{-D} K_{m-1}\}, \qquad K_0 = 0,

    and the best D is the first gap, in units of the mean time. In general there may be several
    local optima, so the search is numerical and starts from several schedules.

    References
    ----------
    - Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params = {"Intercept": -2.3}
    >>> cs.planning.best_visits(params, 4, horizon=24, baseline="exponential").round(1).tolist()
    [4.4, 9.6, 15.9, 24.0]
    """
    study = Arms.read(params, arms, sizes, baseline)
    if not isinstance(n_visits, Integral):
        raise ValueError(f"n_visits must be an integer, not {n_visits!r}.")
    study.check_count(n_visits)
    check_choice("target", target, (None, *study.names))
    if followed is not None and not callable(followed):
        raise ValueError(
            "Dropout changes as the visits move, so followed must be a function of time, such as "
            "`lambda t: np.exp(-0.01 * t)`."
        )
    if horizon is not None and not 0 < horizon < np.inf:
        raise ValueError(f"horizon must be a positive, finite time or None, not {horizon!r}.")
    end = study.log_times(np.array([ALL_FAILED - study.eta.min()]))[0]
    if horizon is not None:
        end = min(end, np.log(horizon))
    elif end > LOG_TIME_LIMIT - 1:
        raise ValueError("Some never fail under these params, so give a horizon for the visits.")

    def loss(position: Array) -> float:
        times = _times(position)
        if not (np.diff(times, prepend=0) > 0).all():
            return 1e4
        information = study.at_visits(times, read_followed(followed, times))
        if not information.is_regular():
            return 1e4  # worse than any schedule, yet finite for the line search
        if target is None:
            return -information.log_determinant()
        return float(np.log(information.variance()[study.names.index(target)]))

    bounds = [(-20.0, 6.0)] * (n_visits - 1) + [(-LOG_TIME_LIMIT, end)]
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxfun": 10**6}
    searches = [
        optimize.minimize(
            loss, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
        )
        for start in _starts(study, n_visits, end, followed)
    ]
    best = min(searches, key=lambda search: search.fun).x
    times = _times(best)
    if horizon is not None and best[-1] >= np.log(horizon):
        times[-1] = horizon
    study.at_visits(times, read_followed(followed, times)).variance()  # refuses a failed search
    return times


def _times(position: Array) -> Array:
    """Map the logs of the gaps in log time, and the last log time, to times that are in order."""
    before_last = np.cumsum(np.exp(position[:-1])[::-1])[::-1]
    return np.exp(np.maximum(position[-1] - np.append(before_last, 0.0), -LOG_TIME_LIMIT))


def _starts(study: Arms, n_visits: int, end: float, followed: Any) -> list[Array]:
    """Space visits evenly among observed events, in mixtures of the fastest and slowest arms."""
    cuts = study.grid(end)
    failed = -np.expm1(-study.cumhaz(np.exp(cuts)))
    seen = np.cumsum(np.diff(failed, prepend=0) * read_followed(followed, np.exp(cuts)), axis=1)
    if not (seen[:, -1] > 0).all():
        raise ValueError(NO_INFORMATION)
    seen /= seen[:, -1:]
    mixtures = [study.sizes @ seen / study.sizes.sum()]
    if np.ptp(study.eta) > 1:
        fast, slow = seen[study.eta.argmax()], seen[study.eta.argmin()]
        mixtures += [share * fast + (1 - share) * slow for share in np.linspace(0, 1, 6)]
    quantiles = np.arange(1, n_visits + 1) / (n_visits + 0.3)
    schedules = [np.interp(quantiles, mixture, cuts) for mixture in mixtures]
    return [np.append(np.log(np.diff(logs)), logs[-1]) for logs in schedules]
