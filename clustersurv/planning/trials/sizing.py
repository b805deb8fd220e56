"""The power of a trial, and the clusters that it needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.requirements import check_choice
from .caveats import warn_if_small
from .large_sample import LargeSample, noncentrality
from .plan import Plan
from .simulation import simulate
from .trial import Trial, is_number

_METHODS = ("formula", "simulation")
_FEWEST = 4  # two in each arm of a cluster-randomised trial
_MOST_ROUNDS = 8


def power(
    design: str,
    hazard_ratio: float,
    n_clusters: int,
    *,
    size: Any = None,
    theta: float | None = None,
    tau: float | None = None,
    censored: float | None = None,
    control_risk: float | None = None,
    censoring: str = "fixed",
    alpha: float = 0.05,
    analysis: str | type = "FrailtyPH",
    method: str = "formula",
    n_replicates: int = 1000,
    seed: Any = None,
    n_jobs: int | None = None,
) -> Plan:
    r"""Return the power of a two-arm trial with clusters.

    Parameters
    ----------
    design : {"paired", "matched", "multicentre", "cluster"}
        A pair or a matched set has one treated member, and the rest are controls. In
        "multicentre", half of each cluster is treated. In "cluster", half of the clusters are.
    hazard_ratio : float
        Treated against control **within a cluster**, that is, at the same frailty. The ratio
        between the arms as populations is nearer to one.
    n_clusters : int
        The pairs, sets or clusters, in both arms together.
    size : int or list of int
        The subjects in a cluster: k + 1 for 1:k matching. Pairs need none. Given a list, such as
        a pilot's sizes, each cluster's size is a random draw from it.
    theta, tau : float
        The dependence, as one of these: the variance of a gamma frailty, from 0 to 10, or
        Kendall's tau between two members' times, which is ``theta / (theta + 2)``.
    censored, control_risk : float, optional
        The length of follow-up, as one of these: the share of all subjects who are censored, or
        the share of controls whose event is seen. By default nobody is censored.
    censoring : {"fixed", "uniform", "exponential"}
        Everyone is followed equally long; or subjects enter at a steady rate until the analysis;
        or they drop out at a constant rate. Each subject's censoring time is drawn on its own.
    alpha : float
        The level of the two-sided Wald test.
    analysis : {"FrailtyPH", "MatchedCox", "CoxPH"} or that class
        The model for ``time + status ~ treat | cluster``, with its defaults. So ``FrailtyPH`` has
        a Weibull baseline, and ``CoxPH`` has errors that are robust to the clusters. If clusters
        are randomised, either is fitted with ``cov_type="small_sample"`` and gives a t test.
    method : {"formula", "simulation"}
        Integrate numerically for the large-sample variance, or fit the model to simulated trials.
    n_replicates, seed, n_jobs
        For the simulation, as in ``simulate.study``.

    Returns
    -------
    Plan
        It prints as a table. ``power``, its Monte Carlo error ``power_mcse`` and the share of
        ``failures`` to fit, which count as not rejecting, come from the chosen method. The
        expected ``n_subjects`` and ``n_events``, the hazard ratio that the analysis estimates
        (``estimand``), the standard error of its log (``se``) and the test's degrees of freedom
        (``df``) always come from the formula.

    Warns
    -----
    BiasWarning
        From the formula, with under 40 clusters or 100 expected events. From a simulation of
        ``CoxPH`` with under 40 clusters that each hold both arms: its test may exceed its level.

    See Also
    --------
    sample_size, clustersurv.graphics.plot_power

    Notes
    -----
    A member of cluster i has the constant hazard :math:`u_i \lambda r^{\text{treat}}`, where r is
    the hazard ratio and :math:`u_i` is gamma with mean 1 and variance :math:`\theta`. With fixed
    censoring or none, every Weibull baseline gives the same answer. From n clusters,

    .. math:: \text{power} = \Phi(|\beta| \sqrt{n / v} - z_{1 - \alpha/2})
              + \Phi(-|\beta| \sqrt{n / v} - z_{1 - \alpha/2}).

    For ``FrailtyPH`` and ``MatchedCox``, :math:`\beta = \log r` and v comes from the inverse of a
    cluster's expected information. That of ``FrailtyPH`` allows for estimating the intercept, the
    shape and :math:`\theta`, even where :math:`\theta = 0`. For ``CoxPH``, :math:`\beta` is the
    root of the expected score and v is the limit of the sandwich.

    If clusters are randomised, the statistic is instead a noncentral t with the noncentrality
    :math:`|\beta| \sqrt{n / v}` on :math:`n / (1 + c^2) - 2` degrees of freedom, and at least 2.
    Here c is the coefficient of variation of the clusters' information, so equal sizes give n - 2.
    The information is taken as proportional to the size for ``CoxPH``, and to
    :math:`d / (1 + \theta (d + 1))` for ``FrailtyPH``, where d is the cluster's expected events.

    References
    ----------
    - Schoenfeld, D. A. (1983). Sample-size formula for the proportional-hazards regression model.
      Biometrics, 39, 499-503.
    - Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
      Journal of the American Statistical Association, 84, 1074-1078.

    Examples
    --------
    >>> import clustersurv as cs
    >>> plan = cs.planning.power("paired", 0.6, 120, tau=0.3, censored=0.4)
    >>> round(plan.power, 2), round(plan.n_events)
    (0.8, 144)
    """
    check_choice("method", method, _METHODS)
    trial = Trial.read(
        design, hazard_ratio, size, theta, tau, censored, control_risk, censoring, alpha, analysis
    )
    if not (is_number(n_clusters) and n_clusters >= _FEWEST and float(n_clusters).is_integer()):
        raise ValueError(f"n_clusters must be one whole number from {_FEWEST}, not {n_clusters!r}.")
    if n_clusters % trial.step:
        raise ValueError(
            f"n_clusters counts two equal arms together, so it must be even, not {n_clusters}."
        )
    limit, count = LargeSample(trial), int(n_clusters)
    if method == "formula":
        plan = Plan(limit, count, float(limit.power(count)))
    else:
        plan = _simulated(limit, count, n_replicates, seed, n_jobs)
    warn_if_small(limit, count, method == "simulation")
    return plan


def sample_size(
    design: str,
    hazard_ratio: float,
    power: float = 0.8,
    *,
    size: Any = None,
    theta: float | None = None,
    tau: float | None = None,
    censored: float | None = None,
    control_risk: float | None = None,
    censoring: str = "fixed",
    alpha: float = 0.05,
    analysis: str | type = "FrailtyPH",
    method: str = "formula",
    n_replicates: int = 1000,
    seed: Any = None,
    n_jobs: int | None = None,
) -> Plan:
    r"""Return the number of clusters that a two-arm trial with clusters needs.

    Parameters
    ----------
    design : {"paired", "matched", "multicentre", "cluster"}
    hazard_ratio : float
        Treated against control **within a cluster**, that is, at the same frailty.
    power : float
        The power wanted.
    size, theta, tau, censored, control_risk, censoring, alpha, analysis
        As in `power`.
    method : {"formula", "simulation"}
        The simulation starts from the formula's answer. It moves to other numbers of clusters, at
        most eight in all, until the simulated power is within two Monte Carlo errors of the target.
        Failing that, it gives the least number tried that exceeded the target.
    n_replicates, seed, n_jobs
        For each simulation, as in ``simulate.study``.

    Returns
    -------
    Plan
        As from `power`. Its ``n_clusters`` counts both arms, is at least four, and is even if
        clusters are randomised. Its ``power`` is what that number achieves.

    Warns
    -----
    BiasWarning
        As `power` does.

    Notes
    -----
    With :math:`\beta` and v as in `power`, and ignoring the small chance of rejecting in the wrong
    direction, the formula rounds up

    .. math:: n = v \, (z_{1 - \alpha/2} + z_{\text{power}})^2 / \beta^2.

    Near a hazard ratio of one, with equal arms and no dependence, this asks for Schoenfeld's
    :math:`4 (z_{1 - \alpha/2} + z_{\text{power}})^2 / \beta^2` events.

    If clusters are randomised, n is the least even number at which the t test of `power` reaches
    the target. With equal sizes at the 5% level, that is about two clusters more.

    References
    ----------
    - Schoenfeld, D. A. (1983). Sample-size formula for the proportional-hazards regression model.
      Biometrics, 39, 499-503.
    - Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
      Journal of the American Statistical Association, 84, 1074-1078.

    Examples
    --------
    >>> import clustersurv as cs
    >>> plan = cs.planning.sample_size("cluster", 0.7, 0.9, size=20, tau=0.05, control_risk=0.4)
    >>> plan.n_clusters, round(plan.power, 3)
    (86, 0.903)
    """
    check_choice("method", method, _METHODS)
    trial = Trial.read(
        design, hazard_ratio, size, theta, tau, censored, control_risk, censoring, alpha, analysis
    )
    if not (is_number(power) and alpha < power < 1):
        raise ValueError(
            f"power must be one number between alpha ({alpha:g}) and 1, not {power!r}."
        )
    if abs(trial.log_hazards[1]) < 1e-6:
        raise ValueError("No number of clusters can detect a hazard ratio of 1.")
    limit = LargeSample(trial)
    count = _round_up(limit.clusters(power), trial)
    if method == "formula":
        plan = Plan(limit, count, float(limit.power(count)))
    else:
        rng = np.random.default_rng(seed)
        plan = _search(
            lambda n: _simulated(limit, n, n_replicates, rng, n_jobs), trial, count, power
        )
    warn_if_small(limit, plan.n_clusters, method == "simulation")
    return plan


def _round_up(count: float, trial: Trial) -> int:
    return max(trial.step * math.ceil(count / trial.step), _FEWEST)


def _simulated(
    limit: LargeSample, count: int, n_replicates: int, seed: Any, n_jobs: int | None
) -> Plan:
    rejected, failed = simulate(limit.trial, count, n_replicates, seed, n_jobs)
    error = math.sqrt(rejected * (1 - rejected) / n_replicates)
    return Plan(limit, count, rejected, error, failed, n_replicates)


def _search(run: Callable[[int], Plan], trial: Trial, count: int, target: float) -> Plan:
    """Rescale the trial as the formula would, or bisect if that passes a size already tried."""
    too_few, enough = _FEWEST - trial.step, None
    for _ in range(_MOST_ROUNDS):
        plan = run(count)
        if abs(plan.power - target) <= 2 * math.sqrt(target * (1 - target) / plan._n_replicates):
            return plan
        if plan.power < target:
            too_few = count
        else:
            enough = plan
        most = math.inf if enough is None else enough.n_clusters - trial.step
        if most <= too_few:
            break
        reached = noncentrality(min(plan.power, 1 - 1e-9), trial.alpha)
        factor = np.clip((noncentrality(target, trial.alpha) / max(reached, 1e-9)) ** 2, 0.5, 2.0)
        count = _round_up(count * factor, trial)
        if not too_few < count <= most:
            count = _round_up((too_few + most) / 2, trial)
    if enough is None:
        raise ValueError(
            f"The simulated power was still {plan.power:.2f} with {plan.n_clusters} clusters, and "
            f"{plan.failures:.0%} of the fits failed. Try larger trials in `power`, or another "
            "analysis."
        )
    return enough
