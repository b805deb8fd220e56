"""The observation of drawn times: censoring, its calibration to a share, and visits."""

from __future__ import annotations

from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy import optimize

from ...core.arrays import Array
from ...core.risk_sets import tie_upper_limit
from ...core.sampling.times import Population

#: How far fixed censoring may overshoot a target before that is an error.
_TOLERANCE = 0.005


class Followed(Protocol):
    """What the calibration of censoring needs of a ``Population``."""

    @property
    def clusters(self) -> Array:
        """The cluster code of each row."""

    @property
    def entry(self) -> Array | None:
        """Each row's time of entry."""

    def __len__(self) -> int: ...

    def lattice_sample(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return rows, and times for them, that are a sample of a random row's time."""


def per_row(name: str, given: Any, clusters: Array, generator: np.random.Generator) -> Array:
    """Read a number, a value per row or per cluster, or a function of (generator, rows)."""
    n, count = len(clusters), int(clusters.max()) + 1
    values = np.asarray(given(generator, n) if callable(given) else given)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numbers, not {values.dtype.name} values.")
    if values.shape not in ((), (n,), (count,)):
        raise ValueError(
            f"{name} must have a value for each of the {n} rows or of the {count} clusters, not "
            f"the shape {values.shape}."
        )
    if values.shape == (n,):
        return values.copy()
    return values[clusters] if values.ndim else np.full(n, values)


def read_visits(visits: Any, n: int, generator: np.random.Generator) -> Array:
    """Return the schedules, of shape (1, k) or (n, k), with NaN for a missed visit."""
    given = visits(generator, n) if callable(visits) else visits
    shape = (
        f"`visits` must be a list of times, such as [1, 2, 4], or such a list for each of the {n} "
        "rows, padded with NaN."
    )
    try:
        times = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(shape) from None
    if times.size == 0 or not (times.ndim == 1 or (times.ndim == 2 and len(times) == n)):
        raise ValueError(shape)
    times = np.atleast_2d(times)
    if (times < 0).any() or np.isinf(times).any() or not (times > 0).any(axis=1).all():
        raise ValueError(
            "`visits` must be finite and not negative, and every row needs one after time 0."
        )
    return times


def observe(
    population: Population,
    generator: np.random.Generator,
    censored: Any,
    censor_time: Any,
    visits: Any,
) -> dict[str, Array]:
    """Draw times, and return ``time`` and ``status``, with ``lower`` and ``upper`` for visits."""
    # The times come first, so that a seed gives the same ones under any follow-up.
    times = population.draw(generator)
    return censor(times, *follow_up_ends(population, generator, censored, censor_time, visits))


def follow_up_ends(
    population: Followed,
    generator: np.random.Generator,
    censored: Any,
    censor_time: Any,
    visits: Any,
    limits: Array | float = np.inf,
) -> tuple[Array, Array | None]:
    """Return when each row's follow-up ends, at most at its limit, and any schedule of visits."""
    if censored is not None and not (isinstance(censored, Real) and 0 <= float(censored) < 1):
        raise ValueError(f"`censored` must be a share, at least 0 and below 1, not {censored!r}.")
    is_common = isinstance(censor_time, str)
    if is_common and (censor_time != "fixed" or censored is None):
        raise ValueError(
            "`censor_time` must be a number, an array or a function; or 'fixed', together with "
            "the share `censored` that it is to reach."
        )
    n = len(population)
    ends = np.full(n, np.inf)
    if censor_time is not None and not is_common:
        ends = per_row("`censor_time`", censor_time, population.clusters, generator).astype(float)
        if not (ends > 0).all():
            raise ValueError("`censor_time` must be positive. Use infinity for no limit.")
    schedule = None if visits is None else read_visits(visits, n, generator)
    if schedule is not None:
        ends = np.minimum(ends, np.nanmax(schedule, axis=1))
    if population.entry is not None and (ends <= tie_upper_limit(population.entry)).any():
        raise ValueError("`censor_time` and the last visit must come after each row's entry.")
    ends = np.minimum(ends, limits)
    if censored is not None:
        ends = np.minimum(ends, _calibrate(float(censored), is_common, population, ends, generator))
    return ends, schedule


def censor(times: Array, ends: Array, schedule: Array | None = None) -> dict[str, Array]:
    """Censor the times. With a schedule, the end of a row's follow-up is its last visit."""
    time = np.minimum(times, ends)
    if np.isinf(time).any():
        raise ValueError(
            "Some rows never fail under these parameters, or later than a number can hold. End "
            "their follow-up with `censor_time`."
        )
    status = times <= ends
    columns = {"time": time, "status": status.astype(np.int64)}
    if schedule is None:
        return columns
    before = np.where(schedule < time[:, None], schedule, 0.0).max(axis=1)
    after = np.where(schedule >= time[:, None], schedule, np.inf).min(axis=1)
    columns["lower"] = np.where(status, before, ends)
    columns["upper"] = np.where(status, np.minimum(after, ends), np.inf)
    return columns


def _calibrate(
    share: float,
    is_common: bool,
    population: Followed,
    ends: Array,
    generator: np.random.Generator,
) -> Array | float:
    """Return further censoring times that bring the expected censored share up to ``share``."""
    rows, times = population.lattice_sample(generator)
    entry = np.zeros(len(population)) if population.entry is None else population.entry
    events = (times - entry[rows])[(times <= ends[rows]) & np.isfinite(times)]
    already = 1 - len(events) / len(times)
    if already > share + _TOLERANCE or len(events) == 0:
        raise ValueError(
            f"censored={share:g} cannot be reached: {already:.1%} of the rows outlast "
            "`censor_time` or the last visit, or never fail. Follow them for longer, or leave "
            "`censored` out."
        )
    if already >= share:
        return np.inf
    kept = (1 - share) / (1 - already)
    if is_common:
        return entry + np.quantile(events, kept, method="hazen")
    log_times = np.log(np.maximum(events, np.finfo(float).tiny))

    def surplus(log_mean: float) -> float:
        return float(np.exp(-np.exp(np.minimum(log_times - log_mean, 6.0))).mean() - kept)

    log_mean = optimize.brentq(surplus, log_times.min() - 6, log_times.max() + 40, xtol=1e-6)
    with np.errstate(over="ignore"):
        waits = np.exp(log_mean) * generator.standard_exponential(len(population))
    return np.maximum(entry + waits, tie_upper_limit(tie_upper_limit(entry)))
