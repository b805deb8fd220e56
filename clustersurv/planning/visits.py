"""What a schedule of visits can tell, and when to hold them (extending Peng, 2009, chapter 4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..base.requirements import check_choice
from ..core.arrays import Array, inverse, legendre_rule, quadratic_form, weighted_gram
from ..core.baselines import BASELINES, Baseline, LogTerm
from ..core.hazards import ProportionalHazards
from ..core.independent import IndependentRows
from ..core.newton import maximise
from ..core.rows import Rows
from ..core.special import log_failure_of_log
from ..exceptions import DataError
from ..formula.mask import MISSING
from ..formula.reading import read_arrays
from ..models.independent import POINTS

_LOG_TIME_LIMIT = 300.0  # the square of a time must not overflow
_ALL_FAILED = 4.5  # a log cumulative hazard that leaves 1e-39 alive
_NODES, _WEIGHTS = legendre_rule(10)
_UNINFORMED = (
    "These visits say next to nothing about some parameter: nearly every event falls in one "
    "interval, or none is seen. Check that the times and params are in the same unit of time."
)


class VisitPrecision(NamedTuple):
    """What `visit_precision` returns, by parameter."""

    bse: pd.Series
    efficiency: pd.Series
    information: pd.DataFrame


def visit_precision(
    params: Any,
    visits: Any,
    arms: Any = None,
    sizes: Any = 1,
    *,
    followed: Any = None,
    baseline: str = "weibull",
) -> VisitPrecision:
    r"""Return the precision to expect of ``ParametricPH`` when events are seen only at visits.

    Parameters
    ----------
    params : dict or Series
        The true values, named as ``ParametricPH`` names them: ``Intercept``, each column of
        `arms`, and the baseline's ``shape`` or ``slope``. A pilot fit's ``params`` will do.
    visits : array_like
        The times of the visits after time zero, in increasing order.
    arms : dict or DataFrame, optional
        The covariates, without a constant: a row per arm or kind of subject. Omit for one group.
    sizes : float or array_like
        The number of subjects in each arm.
    followed : array_like or callable, optional
        The share who have not dropped out by each visit, or a function that gives it for an array
        of times. Dropout is for good, and independent of the arm and of the event.
    baseline : {"weibull", "exponential", "gompertz"}

    Returns
    -------
    bse : Series
        The large-sample standard errors. The three results are the fields of a named tuple.
    efficiency : Series
        The variance if event times were known exactly, divided by the variance with these visits.
        In both cases follow-up ends at the last visit that a subject attends.
    information : DataFrame
        The expected information of the whole study.

    Notes
    -----
    With :math:`G_j` followed at visit j and :math:`D_j = H(t_j) - H(t_{j-1})`, a subject adds

    .. math:: \sum_j G_j \, S(t_{j-1}) \, \frac{D_j^2}{e^{D_j} - 1} \, z_j z_j',

    where :math:`z_j` is the gradient of :math:`\log D_j`. The :math:`\sum xx'` of Peng (2009) is
    the limit of this for exponential times that are exact and never censored.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params, arms = {"Intercept": -3.5, "treat": 0.5, "shape": 1.4}, {"treat": [0, 1]}
    >>> plan = cs.planning.visit_precision(
    ...     params, [3, 6, 12, 24], arms, 250, followed=[0.95, 0.9, 0.8, 0.6]
    ... )
    >>> plan.bse.round(3).to_dict()
    {'Intercept': 0.182, 'treat': 0.108, 'shape': 0.065}
    """
    study = _Study.read(params, arms, sizes, baseline)
    times, shares = study.schedule(visits, followed)
    seen = study.at_visits(times, shares)
    variance = seen.variance()
    efficiency = study.at_exact_times(times, shares).variance() / variance
    return VisitPrecision(
        pd.Series(np.sqrt(variance), study.names, name="bse"),
        pd.Series(efficiency, study.names, name="efficiency"),
        pd.DataFrame(seen.matrix(), study.names, study.names),
    )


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
    For one group with a constant hazard, no horizon and no dropout, the most that m visits can
    learn from a subject is

    .. math:: K_m = \max_D \{D^2 / (e^D - 1) + e^{-D} K_{m-1}\}, \qquad K_0 = 0,

    and the best D is the first gap, in units of the mean time. In general there may be several
    local optima, so the search is numerical and starts from several schedules.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params = {"Intercept": -2.3}
    >>> cs.planning.best_visits(params, 4, horizon=24, baseline="exponential").round(1).tolist()
    [4.4, 9.6, 15.9, 24.0]
    """
    study = _Study.read(params, arms, sizes, baseline)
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
    end = study.log_times(np.array([_ALL_FAILED - study.eta.min()]))[0]
    if horizon is not None:
        end = min(end, np.log(horizon))
    elif end > _LOG_TIME_LIMIT - 1:
        raise ValueError("Some never fail under these params, so give a horizon for the visits.")

    def loss(position: Array) -> float:
        times = _times(position)
        if not (np.diff(times, prepend=0) > 0).all():
            return 1e4
        information = study.at_visits(times, _shares(followed, times))
        if not information.is_regular():
            return 1e4  # worse than any schedule, yet finite for the line search
        if target is None:
            return -information.log_determinant()
        return float(np.log(information.variance()[study.names.index(target)]))

    bounds = [(-20.0, 6.0)] * (n_visits - 1) + [(-_LOG_TIME_LIMIT, end)]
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
    study.at_visits(times, _shares(followed, times)).variance()  # refuses a failed search
    return times


def shortcut_bias(
    params: Any,
    visits: Any,
    arms: Any = None,
    sizes: Any = 1,
    *,
    followed: Any = None,
    baseline: str = "weibull",
) -> pd.DataFrame:
    r"""Return the large-sample result of taking a point of each interval as the event time.

    These are the fits of ``ParametricPH`` with ``point="midpoint"`` and ``point="upper"``, the
    pseudo-likelihoods of Peng (2009).

    Parameters
    ----------
    params, visits, arms, sizes, followed, baseline
        As in `visit_precision`.

    Returns
    -------
    DataFrame
        Indexed by ``point`` and ``parameter``. ``limit`` is what the estimate converges to, and
        ``bias`` is that minus the true value. ``reported_variance`` is what the fit will claim,
        and ``actual_variance`` is the variance over repeated studies with arms of these sizes.

    Notes
    -----
    The limit maximises the expected pseudo-likelihood. With A its negative Hessian there and B
    the variance of its score, the variances are :math:`A^{-1}` and :math:`A^{-1} B A^{-1}`. For
    one exponential group of n, with recorded time t and event indicator :math:`\delta`, the rate
    tends to :math:`\lambda^* = E[\delta] / E[t]`, and the variances of its log are

    .. math:: \frac{1}{n E[\delta]} \quad \text{and} \quad
              \frac{E[(\delta - \lambda^* t)^2]}{n E[\delta]^2}.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params, arms = {"Intercept": -2.3, "treat": 0.668}, {"treat": [0, 1]}
    >>> table = cs.planning.shortcut_bias(params, [3, 6, 12, 24], arms, 50, baseline="exponential")
    >>> table["limit"].xs("treat", level="parameter").round(2).to_dict()
    {'midpoint': 0.63, 'upper': 0.54}
    """
    study = _Study.read(params, arms, sizes, baseline)
    times, shares = study.schedule(visits, followed)
    study.at_visits(times, shares).variance()  # refuses visits that identify nothing
    tables = {
        point: _shortcut(study, times, shares, fraction)
        for point, fraction in POINTS.items()
        if fraction is not None
    }
    return pd.concat(tables, names=["point", "parameter"])


class _Information:
    """The sum of ``weights[i, j] z z'``, for z made of 1, arm i's `exog` and time j's `slopes`.

    It is held about the mean of z, so that a distant origin of time or of a covariate does not
    cost digits in the inverse.
    """

    def __init__(self, exog: Array, slopes: Array, weights: Array) -> None:
        self.total = weights.sum()
        by_arm, by_time = weights.sum(axis=1), weights.sum(axis=0)
        (x, x_mean), (a, a_mean) = self._centre(exog, by_arm), self._centre(slopes, by_time)
        cross = x @ weights @ a.T
        self.mean = np.append(x_mean, a_mean)
        self.spread = np.block([[(x * by_arm) @ x.T, cross], [cross.T, (a * by_time) @ a.T]])

    def _centre(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        # Measuring from the heaviest member first makes a constant column exactly zero.
        origin = columns[:, weights.argmax()]
        columns = columns - origin[:, None]
        mean = columns @ weights / (self.total or 1.0)
        return columns - mean[:, None], origin + mean

    def is_regular(self) -> bool:
        if not (np.isfinite(self.spread).all() and np.diag(self.spread).min(initial=1) > 1e-200):
            return False
        rank = quadratic_form(np.zeros(len(self.mean)), self.spread)[1]
        return bool(self.total > 1e-200 and rank == len(self.mean))

    def matrix(self) -> Array:
        mean = np.append(1.0, self.mean)
        return self.total * np.outer(mean, mean) + np.pad(self.spread, (1, 0))

    def log_determinant(self) -> float:
        return float(np.log(self.total) + np.linalg.slogdet(self.spread)[1])

    def variance(self) -> Array:
        if not self.is_regular():
            raise ValueError(_UNINFORMED)
        covariance = inverse(self.spread)
        return np.append(1 / self.total + self.mean @ covariance @ self.mean, np.diag(covariance))


@dataclass(frozen=True)
class _Study:
    """The arms and their true law. Tables have a row per arm and a column per time."""

    names: list[str]
    params: Array
    exog: Array  # (p, arms), without the constant
    sizes: Array
    baseline: Baseline

    @classmethod
    def read(cls, params: Any, arms: Any, sizes: Any, baseline: str) -> _Study:
        check_choice("baseline", baseline, BASELINES)
        hazard = BASELINES[baseline]()
        covariates, exog, counts = _read_arms(arms, sizes)
        names = ["Intercept", *covariates, *hazard.names]
        if len(set(names)) < len(names):
            raise DataError(f"The parameters would be {', '.join(names)}. Rename a column of arms.")
        named = {str(k): v for k, v in params.items()} if hasattr(params, "items") else {}
        if set(named) != set(names):
            raise ValueError(
                f"With these arms and baseline={baseline!r}, params must be a dict or Series of "
                f"{', '.join(names)}; it names {', '.join(named) or 'nothing'}."
            )
        values = np.array([named[name] for name in names], dtype=float)
        for name, value, positive in zip(
            names, values, [False] * (1 + len(exog)) + list(hazard.positive), strict=True
        ):
            if not np.isfinite(value) or (positive and value <= 0):
                need = "positive and finite" if positive else "finite"
                raise ValueError(f"{name} in params must be {need}, not {value}.")
        return cls(names, values, exog, counts, hazard)

    @property
    def eta(self) -> Array:
        return (self.params[0] + self.params[1 : 1 + len(self.exog)] @ self.exog)[:, None]

    @property
    def ancillary(self) -> Array:
        return self.params[1 + len(self.exog) :, None]

    def check_count(self, n_visits: int) -> None:
        least = 1 + len(self.ancillary)
        if n_visits < least:
            raise ValueError(
                f"The baseline has {least} parameter(s), so it needs at least {least} visit(s) "
                f"that someone attends, not {n_visits}. baseline='exponential' needs only one."
            )

    def schedule(self, visits: Any, followed: Any) -> tuple[Array, Array]:
        """Check the visits, and return those that someone attends with the shares who do."""
        times = np.atleast_1d(np.asarray(visits, dtype=float))
        if times.ndim > 1 or not np.isfinite(times).all() or (np.diff(times, prepend=0) <= 0).any():
            raise ValueError(
                "visits must be finite, positive and increasing. Leave out the start, at time zero."
            )
        shares = _shares(followed, times)
        self.check_count(int(np.count_nonzero(shares)))
        return times[shares > 0], shares[shares > 0]

    @np.errstate(over="ignore")
    def log_cumhaz(self, lower: Array | None, upper: Array) -> LogTerm:
        return self.baseline.log_cumhaz(lower, upper)(self.ancillary)

    def cumhaz(self, times: Array) -> Array:
        return np.exp(np.minimum(self.eta + self.log_cumhaz(None, times).value, 7.0))

    def log_times(self, levels: Array) -> Array:
        """Return the log times at which log H0 reaches the levels, by bisection."""
        position, step = np.zeros(len(levels)), _LOG_TIME_LIMIT
        for _ in range(50):
            step /= 2
            below = self.log_cumhaz(None, np.exp(position)).value < levels
            position += np.where(below, step, -step)
        return position

    def grid(self, end: float) -> Array:
        """Cut log time, up to `end`, so finely that the density changes little within a piece."""
        top = self.log_cumhaz(None, np.exp([end])).value[0]
        low = min(top, -self.eta.max()) - 36
        high = min(top, _ALL_FAILED - self.eta.min())
        cuts = self.log_times(np.linspace(low, high, int(min(2 * (high - low), 2000))))
        cuts = np.append(cuts, np.arange(cuts[0], min(end, cuts[-1]), 0.5))
        return np.unique(np.append(cuts[cuts < end], end))

    def intervals(self, times: Array) -> tuple[Array, Array, Array]:
        """Return survival to each interval's start, its log D, and that log's gradient."""
        starts = np.append(0.0, times[:-1])
        term = self.log_cumhaz(starts, times)
        alive = np.exp(-self.cumhaz(times))
        alive = np.column_stack([np.ones(len(alive)), alive[:, :-1]])
        return alive, self.eta + term.value, term.gradient

    def at_visits(self, times: Array, shares: Array) -> _Information:
        alive, log_gap, slopes = self.intervals(times)
        gap = np.exp(np.clip(log_gap, -700.0, 7.0))
        learnt = gap * (gap * np.exp(-gap) / -np.expm1(-gap))
        return _Information(self.exog, slopes, self.sizes[:, None] * shares * alive * learnt)

    def at_exact_times(self, times: Array, shares: Array) -> _Information:
        """Integrate z z' over the events seen, z being the gradient of the log hazard."""
        ends = np.log(times)
        cuts = np.union1d(self.grid(ends[-1]), ends)
        widths = np.diff(cuts)[:, None]
        nodes = (cuts[:-1, None] + widths * _NODES).ravel()
        term = self.baseline.log_hazard(np.exp(nodes))(self.ancillary)
        cumhaz = self.cumhaz(np.exp(nodes))
        log_density = np.where(cumhaz < 1e3, self.eta + term.value + nodes - cumhaz, -np.inf)
        mass = np.exp(log_density) * (widths * _WEIGHTS).ravel()
        if not np.allclose(mass.sum(axis=1), -np.expm1(-self.cumhaz(times)[:, -1]), 1e-8, 0):
            raise ValueError(
                "Under these params the event times span too many orders of magnitude to "
                "integrate. Check the baseline's parameter and the unit of time."
            )
        seen = np.repeat(shares[np.searchsorted(ends, cuts[1:])], len(_NODES))
        return _Information(self.exog, term.gradient, self.sizes[:, None] * seen * mass)


def _read_arms(arms: Any, sizes: Any) -> tuple[list[str], Array, Array]:
    arms = pd.DataFrame(arms) if isinstance(arms, dict) else arms
    count = 1 if arms is None else len(arms)
    counts = np.asarray(sizes, dtype=float)
    if counts.shape not in ((), (count,)) or not (np.isfinite(counts) & (counts > 0)).all():
        raise ValueError(f"sizes must be a positive number, or one for each of the {count} arm(s).")
    if arms is None:
        return [], np.zeros((0, 1)), counts.reshape(1)
    given = dict.fromkeys(("status", "upper", "entry", "offset", "groups", "strata"))
    weights = sizes if counts.ndim else np.full(count, counts)
    sample = read_arrays(np.ones(count), arms, given | {"weights": weights})
    if sample.dropped.get(MISSING):
        raise DataError("arms has missing values. Fill them in, or drop those rows.")
    exog = sample.rows.exog
    contrasts = exog - exog[:, :1]
    if quadratic_form(np.zeros(len(exog)), weighted_gram(contrasts, np.ones(count)))[1] < len(exog):
        raise DataError(
            "The columns of arms are collinear, or one is constant. Leave out the intercept and "
            "any redundant column."
        )
    return sample.names, exog, sample.rows.case_weights


def _shares(followed: Any, times: Array) -> Array:
    if followed is None:
        return np.ones(len(times))
    shares = np.atleast_1d(np.asarray(followed(times) if callable(followed) else followed, float))
    if shares.shape != times.shape or not (
        (shares >= 0).all() and (np.diff(shares, prepend=1) <= 1e-12).all()
    ):
        raise ValueError(
            "followed must give one share for each time, between 0 and 1 and never rising: those "
            "who have not dropped out by then, out of all who started."
        )
    return np.minimum.accumulate(shares)


def _times(position: Array) -> Array:
    """Map the logs of the gaps in log time, and the last log time, to times that are in order."""
    before_last = np.cumsum(np.exp(position[:-1])[::-1])[::-1]
    return np.exp(np.maximum(position[-1] - np.append(before_last, 0.0), -_LOG_TIME_LIMIT))


def _starts(study: _Study, n_visits: int, end: float, followed: Any) -> list[Array]:
    """Space visits evenly among the events seen, in blends of the fastest and slowest arms."""
    cuts = study.grid(end)
    failed = -np.expm1(-study.cumhaz(np.exp(cuts)))
    seen = np.cumsum(np.diff(failed, prepend=0) * _shares(followed, np.exp(cuts)), axis=1)
    if not (seen[:, -1] > 0).all():
        raise ValueError(_UNINFORMED)
    seen /= seen[:, -1:]
    blends = [study.sizes @ seen / study.sizes.sum()]
    if np.ptp(study.eta) > 1:
        fast, slow = seen[study.eta.argmax()], seen[study.eta.argmin()]
        blends += [share * fast + (1 - share) * slow for share in np.linspace(0, 1, 6)]
    quantiles = np.arange(1, n_visits + 1) / (n_visits + 0.3)
    schedules = [np.interp(quantiles, blend, cuts) for blend in blends]
    return [np.append(np.log(np.diff(logs)), logs[-1]) for logs in schedules]


def _shortcut(study: _Study, times: Array, shares: Array, fraction: float) -> pd.DataFrame:
    """Fit the pseudo-likelihood to every possible record, weighted by its expected count."""
    alive, log_gap, _ = study.intervals(times)
    events = shares * alive * np.exp(log_failure_of_log(log_gap)[0])
    censored = -np.diff(shares, append=0) * np.exp(-study.cumhaz(times))
    chances = np.hstack([events, censored])
    recorded = np.append(times - (1 - fraction) * np.diff(times, prepend=0), times)
    arm, record = np.nonzero(chances > 1e-200)
    chance, events_in_all = chances[arm, record], study.sizes @ events.sum(axis=1)
    # Newton's tolerances suit a log-likelihood of ordinary size, whatever the size of the study.
    scale = 100 / events_in_all
    rows = Rows(
        recorded[record],
        record < len(times),
        np.vstack([np.ones(len(arm)), study.exog[:, arm]]),
        weights=scale * study.sizes[arm] * chance,
        constant=np.eye(1 + len(study.exog))[0],
    )
    likelihood = IndependentRows(rows, ProportionalHazards(study.baseline))
    optimum = maximise(likelihood)
    if optimum.outcome != "converged":
        raise ValueError(f"A shortcut's estimate has no limit that can be found. {_UNINFORMED}")
    # The optimum's own Hessian dates from before its last step.
    covariance = inverse(-likelihood.evaluate(optimum.params).hessian) * scale
    to_reported = likelihood.space.matrix
    influence = to_reported @ covariance @ (likelihood.row_scores(optimum.params) / rows.weights)
    # The sizes of the arms are fixed, so scores vary about their own arm's mean. Those who leave
    # before the first visit have no row, and a score of zero.
    means = np.array([np.bincount(arm, chance * row, len(study.sizes)) for row in influence])
    actual = (influence - means[:, arm]) ** 2 @ (study.sizes[arm] * chance)
    actual += (1 - shares[0]) * means**2 @ study.sizes
    limit = likelihood.space.report(optimum.params)
    columns = {
        "limit": limit,
        "bias": limit - study.params,
        "reported_variance": np.diag(to_reported @ covariance @ to_reported.T),
        "actual_variance": actual,
    }
    return pd.DataFrame(columns, study.names)
