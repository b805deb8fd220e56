"""Clustered competing risks, from cause-specific hazards or from the Fine-Gray model."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.requirements import check_choice
from ..base.simulation.follow_up import censor, follow_up_ends
from ..core.arrays import Array
from ..core.frailty.distributions import FRAILTIES
from ..core.sampling.times import EffectSampler, LogFrailty
from ..formula.causes import MAX_CAUSES
from .layout import Layout, by_part, check_positive, log_frailty, read_params

#: The draws that set the rate of censoring, which is then right to about 0.3 points.
_CALIBRATION_DRAWS = 20_000


def competing_risks(
    n_clusters: int,
    size: Any = 2,
    *,
    params: Any,
    model: str = "cause_specific",
    frailty: str | Callable[[np.random.Generator, int], Any] = "gamma",
    covariates: Any = None,
    censored: float | None = None,
    censor_time: Any = None,
    seed: Any = None,
) -> pd.DataFrame:
    r"""Draw clustered times that end with one of several causes.

    Parameters
    ----------
    n_clusters, size
        As in ``frailty_ph``.
    params : dict or Series
        By cause, as ``CauseSpecificCox`` names them: ``1:treat``, ``2:Intercept``, ``1:shape``,
        ``2:theta``. A name without a cause applies to each cause that has no value of its own.
        Left out, the shapes are 1 and the rest are 0, and ``theta = 0`` gives independent rows.
        The causes are 1, 2 and any further ones that are named. The Fine-Gray model also has
        ``incidence``, the final probability of cause 1 when all covariates are 0, by default 0.5.
    model : {"cause_specific", "fine_gray"}
        What the coefficients are: log ratios of each cause's hazard given the cluster's frailty,
        or, for cause 1, of the subdistribution hazard averaged over clusters.
    frailty : {"gamma", "lognormal", "invgauss", "stable"} or callable
        As in ``frailty_ph``. A cluster's rows share one frailty for each cause, and those of
        different causes are independent. The Fine-Gray model takes no function.
    covariates, censored, censor_time, seed
        As in ``frailty_ph``.

    Returns
    -------
    DataFrame
        ``cluster`` and ``member`` (both from 1), the covariates, ``time`` and ``cause``, which is
        0 if censored.

    Notes
    -----
    Under ``"cause_specific"``, member j of cluster i has for cause k the cumulative hazard

    .. math:: H_{ijk}(t) = u_{ik} \, t^{\text{shape}_k} \exp(\text{Intercept}_k + x_{ij}'\beta_k).

    A frailty model of one cause, with the others censored, estimates :math:`\beta_k`.
    ``CauseSpecificCox`` averages over clusters, so it does only if ``theta`` is 0. With stable
    frailties it holds exactly, with coefficients :math:`(1 - \theta_k) \beta_k`.

    Under ``"fine_gray"``, with p for ``incidence`` and
    :math:`H(t) = t^{\text{shape}_1} \exp(\text{Intercept}_1)`, cause 1 has the incidence

    .. math:: F_1(t \mid x) = 1 - \{1 - p (1 - e^{-H(t)})\}^{\exp(x'\beta_1)}

    whatever ``theta`` is, so ``FineGray`` estimates :math:`\beta_1`. The rows of a cluster are
    joined by the frailty's copula, which is Clayton's for the gamma. A row that escapes cause 1
    has the first of the other causes, drawn as under ``"cause_specific"``.

    References
    ----------
    - Prentice, R. L., Kalbfleisch, J. D., Peterson, A. V., Flournoy, N., Farewell, V. T. and
      Breslow, N. E. (1978). The analysis of failure times in the presence of competing risks.
      Biometrics, 34, 541-554.
    - Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
      competing risk. Journal of the American Statistical Association, 94, 496-509.

    Examples
    --------
    >>> import clustersurv as cs
    >>> truth = {"treat": -0.5, "incidence": 0.4, "theta": 1.0}
    >>> data = cs.simulate.competing_risks(20000, params=truth, model="fine_gray", seed=1)
    >>> list(data.columns)
    ['cluster', 'member', 'treat', 'time', 'cause']
    >>> (data["cause"] == 1).groupby(data["treat"]).mean().round(1).tolist()
    [0.4, 0.3]
    """
    check_choice("model", model, ("cause_specific", "fine_gray"))
    generator, values = np.random.default_rng(seed), read_params(params)
    layout = Layout(n_clusters, size, covariates, generator)
    incidence = _read_incidence(layout, values, model, frailty)
    hazards = []
    for own in _by_cause(values):
        defaults = {"shape": 1.0, "theta": 0.0}
        shape, theta = layout.take(own, defaults)
        check_positive("shape", shape)
        intercept = own.pop("Intercept", 0.0)
        eta = layout.predictor(own, ("shape", "theta (each for one cause or for all)"))
        hazards.append(_Hazard(intercept, eta, shape, log_frailty(frailty, theta)))
    if "cause" in layout.columns:
        raise ValueError("A covariate cannot be called 'cause'. Give it another name.")
    population = _CompetingPopulation(hazards, incidence, layout.clusters)
    # The times come first, so that a seed gives the same ones under any follow-up.
    times, causes = population.draw(generator, np.arange(len(population)), layout.clusters)
    seen = censor(times, *follow_up_ends(population, generator, censored, censor_time, None))
    return layout.frame({"time": seen["time"], "cause": causes * seen["status"]})


def _read_incidence(
    layout: Layout, values: dict[str, float], model: str, frailty: Any
) -> float | None:
    """Remove and check the Fine-Gray model's own parameter."""
    if "incidence" not in layout.columns:
        for name in values:
            if name.endswith(":incidence") or (name == "incidence" and model != "fine_gray"):
                raise ValueError(
                    f"`params` has {name!r}, but only model='fine_gray' has 'incidence', and it "
                    "takes no cause. If it is a covariate, name it in `covariates`."
                )
    if model != "fine_gray":
        return None
    if callable(frailty):
        raise ValueError(
            "model='fine_gray' needs the frailty's Laplace transform, so `frailty` must be one of "
            f"{', '.join(map(repr, FRAILTIES))}, and not a function."
        )
    (incidence,) = layout.take(values, {"incidence": 0.5})
    if not 0 < incidence < 1:
        raise ValueError(f"`incidence` must be above 0 and below 1, not {incidence:g}.")
    return incidence


def _by_cause(values: dict[str, float]) -> list[dict[str, float]]:
    """Return each cause's parameters, under names without the cause."""
    causes = {name: int(name.partition(":")[0]) for name in values if re.match(r"\d+:.", name)}
    for name, cause in causes.items():
        if not 1 <= cause <= MAX_CAUSES:
            raise ValueError(f"`params` has {name!r}, but causes run from 1 to {MAX_CAUSES}.")
    return by_part(values, [f"{cause + 1}:" for cause in range(max([2, *causes.values()]))])


@dataclass(frozen=True)
class _Hazard:
    """One cause's Weibull hazard, with ``eta`` free of the intercept."""

    intercept: float
    eta: Array
    shape: float
    effect: EffectSampler

    def subdistribution_level(self, log_level: Array, rows: Array, incidence: float) -> Array:
        """Turn log(E / u) into the log of H at cause 1's time: infinite if that never comes."""
        assert isinstance(self.effect, LogFrailty)
        name, theta = self.effect.distribution, self.effect.theta
        # Minus the log of the Laplace transform makes E / u a unit exponential again.
        if name == "stable":
            level = np.exp((1 - theta) * log_level)
        elif name == "gamma" and theta > 0:
            level = np.logaddexp(0, np.log(theta) + log_level) / theta
        else:
            level = np.exp(log_level)
            if theta > 0:
                level = -FRAILTIES[name]().terms(np.zeros(len(rows), np.intp), level, theta).value
        share = -np.expm1(-level * np.exp(-self.eta[rows])) / incidence
        return np.log(-np.log1p(-np.minimum(share, 1.0)))


@dataclass(frozen=True)
class _CompetingPopulation:
    """The joint distribution of some rows' times and causes."""

    hazards: list[_Hazard]
    #: None for cause-specific hazards.
    incidence: float | None
    clusters: Array
    entry: Array | None = None

    def __len__(self) -> int:
        return len(self.clusters)

    @np.errstate(over="ignore", divide="ignore")
    def draw(
        self, generator: np.random.Generator, rows: Array, clusters: Array
    ) -> tuple[Array, Array]:
        """Draw a time and a cause for each of these rows, placed in these clusters."""
        log_times = np.empty((len(self.hazards), len(rows)))
        for k, hazard in enumerate(self.hazards):
            shifts = hazard.effect(generator, int(clusters.max()) + 1)[clusters]
            level = np.log(generator.standard_exponential(len(rows))) - shifts
            if k == 0 and self.incidence is not None:
                level = hazard.subdistribution_level(level, rows, self.incidence)
            else:
                level -= hazard.eta[rows]
            log_times[k] = (level - hazard.intercept) / hazard.shape
        if self.incidence is not None:
            log_times[1:, log_times[0] < np.inf] = np.inf
        times = np.maximum(np.exp(log_times.min(axis=0)), np.finfo(float).tiny)
        return times, log_times.argmin(axis=0) + 1

    def lattice_sample(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return evenly spaced rows, and independent times for them."""
        draws = np.arange(_CALIBRATION_DRAWS)
        order = np.argsort(self.hazards[0].eta, kind="stable")
        rows = order[draws * len(self) // len(draws)]
        return rows, self.draw(generator, rows, draws)[0]
