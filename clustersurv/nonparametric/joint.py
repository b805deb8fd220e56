"""The joint survival function of pairs whose members have distinct roles."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.bootstrap import bootstrap, failure_caveats
from ..base.prediction.request import read_times
from ..base.report import Grid, Report, Summarised, number
from ..base.requirements import Accepts, check_alpha, check_choice, check_sample
from ..core.arrays import Array
from ..core.nonparametric.joint_survival import JointEstimator, pairs_at_risk
from ..core.risk_sets import rank_times
from ..core.segments import unsort
from ..drawing.canvas import plain, time_label
from ..drawing.joint import draw_joint_survival
from ..exceptions import BiasWarning, DataError, FormulaError, warn
from ..formula.columns.values import label_text, name_text
from ..formula.expressions import caller_namespace
from ..formula.mask import Extra
from ..formula.pairs import pairs_with_roles
from ..formula.reading import read_formula
from ..formula.sample import Sample

_ACCEPTS = Accepts(cluster_role="pair", weights="none", offset=False, zero_time=True)
_METHODS = {"dabrowska": "Dabrowska", "burke": "Burke", "campbell_foldes": "Campbell-Foldes"}
# Either limit keeps the memory under about 1 GB.
_MOST_POINTS, _MOST_RESAMPLED = 5_000_000, 40_000_000
_MASS_TOLERANCE = 0.05


def _read_axis(name: str, times: Any, sample: Sample) -> Array:
    if np.size(times) == 0:
        raise ValueError(f"`{name}` is empty. Give at least one time.")
    try:
        return read_times(times, sample, name)
    except ValueError as error:
        raise ValueError(str(error).replace("`times`", f"`{name}`")) from None


def _check_size(s: Array, t: Array, n_boot: int = 0) -> None:
    points, grid = len(s) * len(t), f"{len(s):,} by {len(t):,} times"
    remedy = "Choose fewer times with `s=` and `t=`; the estimates at them stay the same."
    if points > _MOST_POINTS:
        raise DataError(f"A grid of {grid} passes the limit of {_MOST_POINTS:,} points. {remedy}")
    if points * n_boot > _MOST_RESAMPLED:
        raise DataError(
            f"{n_boot:,} resamples of {grid} pass the limit of {_MOST_RESAMPLED:,} values. {remedy}"
        )


def _read_pairs(sample: Sample) -> Sample:
    """Check the pairs, and make each member's tied times exactly equal."""
    if "group" in sample.labels or "strata" in sample.labels:
        raise FormulaError(
            "joint_survival takes no terms or strata: write `time + status ~ 1 | pair`. Name the "
            "column that tells a pair's rows apart in `member=`, and choose a group with `subset=`."
        )
    check_sample(sample, _ACCEPTS, "joint_survival")
    sample = pairs_with_roles(sample, "joint_survival")
    rows, time = sample.rows, np.empty(len(sample))
    for code, label in enumerate(sample.labels["member"]):
        own = rows.extras["member"] == code
        if not rows.status[own].any():
            raise DataError(
                f"Member `{label_text(label)}` has no events. Check the status and `subset=`, or "
                "use kaplan_meier for the other member."
            )
        order, ranks, distinct = rank_times(rows.time[own])
        time[own] = unsort(distinct[ranks], order)
    return replace(sample.with_rows(time=time), design=None, source=None, positions=None)


class JointSurvival(Summarised):
    """The outcome of ``joint_survival``. Printing it shows a summary.

    Attributes
    ----------
    table : DataFrame
        A row per point of the grid: ``s`` (the first member's time), ``t`` (the second's),
        ``n_risk`` (the pairs followed as far as both) and ``survival``. With ``n_boot``, also
        ``se``, ``lower`` and ``upper``.
    members : tuple
        The labels of the first and second member.
    total_mass : float or None
        The sum W of Burke's masses, which should be near 1. None for the other methods.
    """

    def __init__(
        self,
        sample: Sample,
        estimator: JointEstimator,
        times: tuple[Any, Any],
        alpha: float,
        resampling: dict[str, Any],
    ) -> None:
        self._sample, self._estimator = sample, estimator
        self._notes = list(sample.caveats)
        self._errors = "none; set n_boot for bootstrap limits"
        self.members = tuple(sample.labels["member"].tolist())
        self.total_mass: float | None = None
        one, two = sample.rows.members()
        s, t = times
        s = estimator.steps(one, 1) if s is None else np.unique(_read_axis("s", s, sample))
        t = estimator.steps(two, 2) if t is None else np.unique(_read_axis("t", t, sample))
        _check_size(s, t, resampling["n_boot"])
        if estimator.method == "burke":
            self.total_mass = float(estimator.masses(one, two).sum())
            self._check_burke(self.total_mass)
        survival = estimator.estimate(sample.rows, s, t)
        columns = {"n_risk": pairs_at_risk(one, two, s, t), "survival": survival}
        if resampling["n_boot"]:
            for name, values in self._limits(s, t, alpha, resampling).items():
                columns[name] = np.where(np.isnan(survival), np.nan, values)
        self.table = pd.DataFrame(
            {"s": np.repeat(s, len(t)), "t": np.tile(t, len(s))}
            | {name: values.ravel() for name, values in columns.items()}
        )

    def _warn(self, message: str) -> None:
        self._notes.append(message)
        warn(message, BiasWarning)

    def _check_burke(self, mass: float) -> None:
        if self._estimator.ties == "bennett" and any(
            np.isin(own.time[own.status], own.time[~own.status]).any()
            for own in self._sample.rows.members()
        ):
            self._warn(
                "Events tie with censorings, and Bennett's rule then gives them too much mass, so "
                'that survival is too low. Use ties="left".'
            )
        if abs(mass - 1) > _MASS_TOLERANCE:
            effect = (
                "The rest is treated as pairs in which neither member ever fails, so survival can "
                "be too high by that much; the usual cause is members that outlast follow-up."
                if mass < 1
                else "Survival is too low at late times, and is cut off at zero."
            )
            self._warn(
                f'Burke\'s masses sum to {mass:.3f}, not 1. {effect} Use method="dabrowska".'
            )

    def _limits(self, s: Array, t: Array, alpha: float, resampling: dict) -> dict[str, Array]:
        statistic = partial(self._estimator.probabilities, s=s, t=t)
        draws, failed = bootstrap(self._sample.rows, statistic, **resampling)
        for caveat in failure_caveats(len(draws), failed):
            self._warn(caveat.message)
        self._errors = (
            f"bootstrap, {len(draws)} resamples of pairs; {100 * (1 - alpha):g}% percentile limits"
        )
        se = draws.std(axis=0, ddof=1)
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, overwrite_input=True)
        return {"se": se, "lower": lower, "upper": upper}

    def survival(self, s: Any, t: Any) -> pd.DataFrame:
        """Return S(s, t) = P(T1 > s, T2 > t) for every combination of the times.

        Parameters
        ----------
        s, t : float or array_like
            Times of the first and of the second member. They need not be in ``table``.

        Returns
        -------
        DataFrame
            A row per ``s`` and a column per ``t``, each axis named after its member. It is NaN
            where no pair is followed as far as both times (or Campbell-Foldes has none to
            condition on), unless the estimate is zero.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> joint = cs.joint_survival("time + status ~ 1 | id", kidney, member="episode")
        >>> print(round(joint.survival(100, 30).iat[0, 0], 3))
        0.317
        """
        s, t = _read_axis("s", s, self._sample), _read_axis("t", t, self._sample)
        _check_size(s, t)
        (s_grid, rows), (t_grid, columns) = (np.unique(own, return_inverse=True) for own in (s, t))
        values = self._estimator.estimate(self._sample.rows, s_grid, t_grid)[np.ix_(rows, columns)]
        first, second = map(name_text, self.members)
        return pd.DataFrame(values, pd.Index(s, name=first), pd.Index(t, name=second))

    def plot(self, ax: Any = None, *, levels: Any = None, colorbar: bool = True) -> Any:
        """Draw a contour map of the joint survival function.

        Parameters
        ----------
        ax, levels, colorbar
            As in ``graphics.plot_joint_survival``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> joint = cs.joint_survival("time + status ~ 1 | id", kidney, member="episode")
        >>> figure = joint.plot(levels=[0.25, 0.5, 0.75])
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        names = [m if isinstance(m, str) else f"member {m}" for m in self.members]
        labels = [f"{time_label(self._sample)}, {plain(name)}" for name in names]
        times = [member.time for member in self._sample.rows.members()]
        return draw_joint_survival(ax, self.survival, times, labels, levels, colorbar)

    def summary(self) -> Report:
        """Return the summary that printing shows.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> joint = cs.joint_survival("time + status ~ 1 | id", kidney, member="episode")
        >>> print(joint.summary().title)
        Joint survival: Dabrowska estimate
        """
        sample, estimator = self._sample, self._estimator
        one, two = sample.rows.members()
        first, second = map(label_text, self.members)
        neither, second_only, first_only, both = np.bincount(2 * one.status + two.status, None, 4)
        facts = [
            ["Formula", str(sample.formula)],
            ["Rows", f"{len(sample)} in {len(one)} pairs ({sample.dropped_text})"],
            ["Members", f"{first} (time s), {second} (time t)"],
            [
                "Events",
                f"both {both}, first only {first_only}, second only {second_only}, "
                f"neither {neither}",
            ],
        ]
        if sample.in_days:
            facts.append(["Time unit", "days"])
        if estimator.method != "dabrowska":
            paths = {1: f"1, given {first}", 2: f"2, given {second}", "average": "average of both"}
            facts.append(["Path", paths[estimator.path]])
        if self.total_mass is not None:
            facts += [["Ties", estimator.ties], ["Total mass", number(self.total_mass)]]
        facts.append(["Errors", self._errors])
        title = f"Joint survival: {_METHODS[estimator.method]} estimate"
        grid, note = self._overview()
        return Report(title, [Grid(facts), grid], [note, *self._notes])

    def _overview(self) -> tuple[Grid, str]:
        s, t = (_round_times(own.time[own.status].max()) for own in self._sample.rows.members())
        values = self._estimator.estimate(self._sample.rows, s, t)
        lines = [
            [f"s = {time:g}", *(f"{value:.3f}".replace("nan", "-") for value in row)]
            for time, row in zip(s, values, strict=True)
        ]
        note = "Entries are the probability that the first member outlasts s and the second t."
        if np.isnan(values).any():
            note += " A dash marks times to which no pair is followed."
        return Grid(lines, ["", *(f"t = {time:g}" for time in t)]), note


def _round_times(end: float) -> Array:
    """Return at most six round times from zero to ``end``."""
    if end == 0:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(end / 6)) * np.array([1, 2, 2.5, 5, 10, 20])
    times = steps[6 * steps > end][0] * np.arange(6)
    return times[times <= end]


def joint_survival(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    member: Any = None,
    method: str = "dabrowska",
    ties: str = "left",
    path: int | str = "average",
    s: Any = None,
    t: Any = None,
    n_boot: int = 0,
    alpha: float = 0.05,
    seed: Any = 0,
    n_jobs: int | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> JointSurvival:
    """Estimate S(s, t) = P(T1 > s, T2 > t), the chance that both members of a pair survive.

    Write y1 and y2 for the observed times, and KM for a Kaplan-Meier curve. Of the R pairs with
    y1 >= u and y2 >= v, let a have the first event at u, b the second at v, and c both::

        dabrowska        KM1(s) KM2(t) * product over u <= s and v <= t of
                         R (R - a - b + c) / ((R - a) (R - b))
        campbell_foldes  KM1(s) KM2(t | y1 > s)
        burke            1 - sum of 1 / (n G(y1, y2)) over the pairs with both events
                         that have y1 <= s or y2 <= t

    G(s, t) = K1(s) K2(t | y1 >= s) is the same estimate for the censoring times. All three are the
    empirical survival function if nothing is censored. The last two follow Bennett, *Covariate
    Analysis of Bivariate Survival Data*, chapter 2.

    Parameters
    ----------
    formula : str
        ``time + status ~ 1 | pair``, with a row per member. Use ``subset`` for a group of pairs.
    data, subset, missing, eval_env
        As in a model's ``from_formula``. A row with a missing value is dropped with its partner.
    member : str or array_like
        Required: each row's role, with two values. The first in sorted order has the time s.
    method : {"dabrowska", "burke", "campbell_foldes"}
        Dabrowska's estimate has the Kaplan-Meier curves as its margins. Only Burke's is always
        decreasing in both times, but it is biased if a member can outlast follow-up: a total mass
        more than 0.05 from 1 gives a ``BiasWarning``.
    ties : {"left", "bennett"}
        For Burke's estimate, whether G is taken before its jumps, or after them as Bennett does.
        The latter gives a ``BiasWarning`` if events tie with censorings.
    path : {"average", 1, 2}
        For Burke and Campbell-Foldes, the member that is conditioned on; the equations show path
        1. The average is of the two G for Burke, and of the two estimates for Campbell-Foldes.
    s, t : float or array_like, optional
        The times of each member in ``table``. By default, zero and every time at which the
        estimate can change.
    n_boot : int
        The number of resamples of the pairs, for standard errors and pointwise percentile limits
        in ``table``. The default is none; 500 is usual.
    alpha : float
        One minus the coverage of the limits.
    seed : int or Generator
    n_jobs : int, optional
        The number of processes for the resamples. The limits do not depend on it.

    Returns
    -------
    JointSurvival
        With ``table``, ``survival(s, t)``, ``members``, ``total_mass``, ``summary()`` and
        ``plot()``.

    Notes
    -----
    Estimates are kept within [0, 1]. A positive one is NaN where no pair is followed as far as
    both times, or where Campbell-Foldes has no pair to condition on. Limits are too narrow where
    few pairs are at risk.

    A grid may have 5 million points, and 40 million values over all resamples, which is about
    1 GB. A larger one is refused: choose ``s`` and ``t``. Memory then grows only with the number
    of pairs, though time can still grow with the product of the members' numbers of distinct times.

    References
    ----------
    - Dabrowska, D. M. (1988). Kaplan-Meier estimate on the plane. Annals of Statistics, 16,
      1475-1489.
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> joint = cs.joint_survival("time + status ~ 1 | id", eyes, member="member")
    >>> joint.survival([0, 24], [0, 12, 36]).round(3)
    treated   0.0    12.0   36.0
    control
    0.0      1.000  0.886  0.746
    24.0     0.633  0.579  0.530
    """
    check_choice("method", method, _METHODS)
    check_choice("ties", ties, ("left", "bennett"))
    check_choice("path", path, ("average", 1, 2))
    check_alpha(alpha)
    if ties != "left" and method != "burke":
        raise ValueError(f'`ties` has no use with method="{method}". It is for method="burke".')
    if path != "average" and method == "dabrowska":
        raise ValueError('Dabrowska\'s estimate has no `path`. "burke" and "campbell_foldes" have.')
    if not isinstance(n_boot, int | np.integer) or n_boot < 0 or n_boot == 1:
        raise ValueError(f"`n_boot` must be 0 or a whole number from 2, not {n_boot!r}.")
    sample = read_formula(
        formula,
        data,
        caller_namespace(eval_env, reference=1),
        subset=subset,
        missing=missing,
        extras={"member": Extra(member, is_label=True)},
        terms_as_groups=True,
    )
    resampling = {"n_boot": int(n_boot), "seed": seed, "n_jobs": n_jobs}
    estimator = JointEstimator(method, ties, path)
    return JointSurvival(_read_pairs(sample), estimator, (s, t), alpha, resampling)
