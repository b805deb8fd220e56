"""Data from the frailty and copula models, parametrised as their fits report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..base.requirements import check_choice
from ..base.simulation.follow_up import observe
from ..core.copulas import COPULAS
from ..core.parametric.baselines import BASELINES, KNOTTED, Baseline
from ..core.parametric.error_distributions import ERROR_DISTRIBUTIONS, ExtremeValue
from ..core.parametric.hazards import ProportionalHazards
from ..core.parametric.location_scale import LocationScale
from ..core.sampling.times import (
    LogFrailty,
    Population,
    family_quantile,
    risk_by_stratum,
)
from ..models.common.knots import read_knots
from .layout import Layout, by_part, check_positive, log_frailty, read_params


def frailty_ph(
    n_clusters: int,
    size: Any = 2,
    *,
    params: Any,
    frailty: str | Callable[[np.random.Generator, int], Any] = "gamma",
    baseline: str = "weibull",
    knots: Any = None,
    covariates: Any = None,
    censored: float | None = None,
    censor_time: Any = None,
    visits: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    r"""Draw clustered times from proportional hazards with a shared frailty.

    Parameters
    ----------
    n_clusters : int
    size : int, array_like or callable
        The rows in every cluster, or in each; or a function of ``(rng, n_clusters)`` giving them.
    params : dict or Series
        Named as ``FrailtyPH`` reports them. Left out, ``shape`` is 1 and the rest are 0, and
        ``theta = 0`` gives independent rows. Any other name is a coefficient, and ``a:b`` that of
        a product. A name that is or resembles another model's parameter is refused, unless it is
        in ``covariates``.
    frailty : {"gamma", "lognormal", "invgauss", "stable"} or callable
        The distribution of u, with ``theta`` as in ``FrailtyPH``. A function of ``(rng, n)``
        returns n independent frailties from any distribution, and ``theta`` then has no effect.
    baseline : {"weibull", "exponential", "gompertz", "piecewise", "spline"}
    knots : array_like, optional
        The times that a piecewise or spline baseline needs.
    covariates : dict, optional
        For each column: "within" (0, 1, 0, ... in each cluster, or by row if every cluster has one
        row), "between" (0, 1, 0, ... by cluster), "binary" (a fair 0/1 draw for each row),
        "normal" (standard, for each row), an array by row or by cluster, or a function of
        ``(rng, n_rows)``. A coefficient left out of it is "normal", but ``treat`` is "within".
    censored : float, optional
        The expected share of censored rows, counting those that ``censor_time`` and the last visit
        censor. Independent exponential censoring gives the rest. Its rate comes from the
        parameters and the covariates, and not from the times drawn.
    censor_time : float, array_like, callable or "fixed", optional
        The end of follow-up: for all, by row or by cluster, or a function of ``(rng, n_rows)``.
        "fixed" reaches ``censored`` by one end for all, with no random censoring.
    visits : array_like or callable, optional
        Times of inspection: one list for all, an array with a row for each row (NaN for a missed
        visit), or a function of ``(rng, n_rows)`` giving that. Follow-up ends at the last visit,
        and a row censored sooner has a last visit then.
    seed : int or Generator, optional
        A seed gives the same event times under any censoring and visits.

    Returns
    -------
    DataFrame
        ``cluster`` and ``member`` (both from 1), the covariates, ``time`` and ``status``. With
        ``visits``, ``lower`` and ``upper`` bracket the time, which stays exact for comparison.

    Notes
    -----
    With the Weibull baseline, member j of cluster i has the cumulative hazard

    .. math:: H_{ij}(t) = u_i \, t^{\text{shape}} \exp(\text{Intercept} + x_{ij}'\beta).

    References
    ----------
    - Clayton, D. G. (1978). A model for association in bivariate life tables and its application in
      epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
      141-151.
    - Bender, R., Augustin, T. and Blettner, M. (2005). Generating survival times to simulate Cox
      proportional hazards models. Statistics in Medicine, 24, 1713-1723.

    Examples
    --------
    >>> import clustersurv as cs
    >>> truth = {"treat": -0.5, "shape": 1.5, "theta": 1.0}
    >>> data = cs.simulate.frailty_ph(5000, params=truth, censored=0.3, seed=1)
    >>> list(data.columns)
    ['cluster', 'member', 'treat', 'time', 'status']
    >>> res = cs.FrailtyPH.from_formula("time + status ~ treat | cluster", data).fit()
    >>> res.params[["treat", "shape", "theta"]].round(1).tolist()
    [-0.5, 1.5, 1.0]
    """
    generator, values = np.random.default_rng(seed), read_params(params)
    layout, hazard = Layout(n_clusters, size, covariates, generator), _baseline(baseline, knots)
    own = dict(zip(hazard.names, hazard.flat, strict=True)) | {"theta": 0.0}
    *ancillary, theta = layout.take(values, own)
    for name, value, positive in zip(hazard.names, ancillary, hazard.positive, strict=True):
        if positive:
            check_positive(name, value)
    eta, effect = layout.predictor(values, own), log_frailty(frailty, theta)
    quantile = family_quantile(ProportionalHazards(hazard), eta, np.array(ancillary))
    population = Population(quantile, layout.clusters, eta, effect)
    return layout.frame(observe(population, generator, censored, censor_time, visits))


def frailty_aft(
    n_clusters: int,
    size: Any = 2,
    *,
    params: Any,
    dist: str = "lognormal",
    covariates: Any = None,
    censored: float | None = None,
    censor_time: Any = None,
    visits: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    r"""Draw clustered times whose logs share a normal random intercept.

    Parameters
    ----------
    n_clusters, size
        As in ``frailty_ph``.
    params : dict or Series
        Named as ``FrailtyAFT`` reports them. Left out, ``sigma`` is 1 and the rest are 0, and
        ``sigma_cluster = 0`` gives independent rows.
    dist : {"lognormal", "weibull", "loglogistic"}
        The distribution of a time given its cluster's effect.
    covariates, censored, censor_time, visits, seed
        As in ``frailty_ph``.

    Returns
    -------
    DataFrame
        As from ``frailty_ph``.

    Notes
    -----
    .. math:: \log T_{ij} = \text{Intercept} + x_{ij}'\beta + \sigma_{\text{cluster}} z_i
              + \sigma \varepsilon_{ij},

    with :math:`z` standard normal, and :math:`\varepsilon` standard normal, minimum extreme value
    or standard logistic.

    References
    ----------
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.
    - Lambert, Collett, Kimber and Johnson (2004). Parametric accelerated failure time models with
      random effects and an application to kidney transplant survival. Statistics in Medicine, 23,
      3177-3192.

    Examples
    --------
    >>> import clustersurv as cs
    >>> truth = {"treat": 0.5, "sigma_cluster": 0.8, "sigma": 0.6}
    >>> data = cs.simulate.frailty_aft(2000, 3, params=truth, visits=[0.5, 1, 2, 4], seed=1)
    >>> res = cs.FrailtyAFT.from_formula("Interval(lower, upper) ~ treat | cluster", data).fit()
    >>> res.params[["treat", "sigma_cluster", "sigma"]].round(1).tolist()
    [0.5, 0.8, 0.6]
    """
    check_choice("dist", dist, ERROR_DISTRIBUTIONS)
    generator, values = np.random.default_rng(seed), read_params(params)
    layout = Layout(n_clusters, size, covariates, generator)
    own = {"sigma_cluster": 0.0, "sigma": 1.0}
    between, sigma = layout.take(values, own)
    _check_range("sigma_cluster", between, 0.0, np.inf)
    check_positive("sigma", sigma)
    eta = layout.predictor(values, own)
    quantile = family_quantile(LocationScale(ERROR_DISTRIBUTIONS[dist]()), eta, np.array([sigma]))
    population = Population(quantile, layout.clusters, eta, LogFrailty("lognormal", between**2))
    return layout.frame(observe(population, generator, censored, censor_time, visits))


def copula_pairs(
    n_pairs: int,
    *,
    params: Any,
    family: str = "clayton",
    covariates: Any = None,
    censored: float | None = None,
    censor_time: Any = None,
    visits: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    r"""Draw pairs of Weibull times joined by a copula.

    Parameters
    ----------
    n_pairs : int
    params : dict or Series
        Named as ``BivariateAFT`` reports them for members 1 and 2: ``1:Intercept``, ``2:x``,
        ``1:shape``, ``theta``. A name without a member applies to each member that has no value of
        its own. Left out, the shapes are 1 and the rest are 0, and ``theta = 0`` gives
        independent members.
    family : {"clayton", "gumbel1", "gumbel2"}
    covariates, censored, censor_time, visits, seed
        As in ``frailty_ph``. A "within" covariate, as ``treat`` is by default, marks member 2.
        ``BivariateAFT`` cannot tell it from that member's intercept: there, make it "between".

    Returns
    -------
    DataFrame
        As from ``frailty_ph``.

    Notes
    -----
    .. math:: \log T_j = \text{Intercept}_j + x_j'\beta_j + \log(E_j) / \text{shape}_j,

    where the unit exponentials :math:`E_1` and :math:`E_2` have the joint survival function that
    ``BivariateAFT`` gives for the family.

    References
    ----------
    - Gumbel, E. J. (1960). Bivariate exponential distributions. Journal of the American Statistical
      Association, 55, 698-707.
    - Clayton, D. G. (1978). A model for association in bivariate life tables and its application in
      epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
      141-151.
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> truth = {"1:x": 0.5, "2:x": -0.3, "shape": 2.0, "theta": 1.0}
    >>> data = cs.simulate.copula_pairs(10000, params=truth, censored=0.2, seed=1)
    >>> model = cs.BivariateAFT.from_formula("time + status ~ x | cluster", data, member="member")
    >>> model.fit().params[["1:x", "2:x", "1:shape", "theta"]].round(1).tolist()
    [0.5, -0.3, 2.0, 1.0]
    """
    check_choice("family", family, COPULAS)
    generator, values = np.random.default_rng(seed), read_params(params)
    layout, copula = Layout(n_pairs, 2, covariates, generator), COPULAS[family]()
    theta = values.pop("theta", 0.0)
    _check_range("theta", theta, copula.lower, copula.upper)
    etas, scales = [], []
    for own in by_part(values, ("1:", "2:")):
        (shape,) = layout.take(own, {"shape": 1.0})
        check_positive("shape", shape)
        etas.append(layout.predictor(own, ("shape (each for member 1, 2 or both)", "theta")))
        scales.append(1 / shape)
    member = layout.rank
    eta = np.choose(member, etas)
    quantile = family_quantile(LocationScale(ExtremeValue(), 2), eta, np.array(scales), member)
    risk = risk_by_stratum(eta, member)
    population = Population(quantile, layout.clusters, risk, pairing=(copula, theta, member))
    return layout.frame(observe(population, generator, censored, censor_time, visits))


def _baseline(name: str, knots: Any) -> Baseline:
    check_choice("baseline", name, (*BASELINES, *KNOTTED))
    if (name in KNOTTED) != (knots is not None):
        need = "needs `knots`, a list of times" if knots is None else "has no knots"
        raise ValueError(f"baseline={name!r} {need}.")
    return BASELINES[name]() if knots is None else KNOTTED[name](np.array(read_knots(knots, name)))


def _check_range(name: str, value: float, lower: float, upper: float) -> None:
    if not lower <= value <= upper:
        span = f"from {lower:g} to {upper:g}" if np.isfinite(upper) else f"at least {lower:g}"
        raise ValueError(f"`{name}` must be {span}, not {value:g}.")
