"""For each model, data that satisfy it.

``treat`` has an effect, and ``noise`` has none. Where a model allows it, ``noise`` is constant
within clusters, since that is where errors that ignore the clusters go most wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import clustersurv as cs
from validation.harness import fitter

FORMULA = "time + status ~ treat + noise | cluster"
EFFECT, SHAPE, SIZE = 0.5, 1.5, 4
#: For each law, the theta that gives a Kendall's tau near 0.2.
THETAS = {"gamma": 0.5, "lognormal": 0.6, "invgauss": 0.8, "stable": 0.2}
#: Under a positive stable frailty, the population's times are again Weibull, with the coefficients
#: and the shape multiplied by 1 - tau. That suits the models with robust errors.
STABLE_TAU = 0.3
HISTORY, SUBJECTS = "Surv(start, stop, cause) ~ treat + noise | id", 2.5
SLOPE, SLOPE_SD = "time + status ~ treat + noise + (1 + treat | cluster)", 0.4


@dataclass(frozen=True)
class Design:
    """A model, and ``generate(rng, clusters, censored)`` for its data."""

    model: str
    generate: Callable
    true_effect: float = EFFECT
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    prefix: str = ""  # of the coefficients' names
    theta: float | None = None  # given if its interval is to be checked
    biased_by_censoring: bool = False
    formula: str = FORMULA

    @property
    def label(self):
        law = self.options.get("frailty")
        return f"`{self.model}`" + (f", {law}" if law else "")

    @property
    def fit(self):
        return fitter(getattr(cs, self.model), self.formula, self.fit_options, **self.options)


def _covariates(rng, clusters, matched=False):
    return {"treat": "within", "noise": "normal" if matched else rng.standard_normal(clusters)}


def hazards(frailty, theta, *, matched=False):
    def generate(rng, clusters, censored):
        return cs.simulate.frailty_ph(
            clusters,
            2 if matched else SIZE,
            params={"treat": EFFECT, "shape": SHAPE, "theta": theta},
            frailty=frailty,
            covariates=_covariates(rng, clusters, matched),
            censored=censored,
            seed=rng,
        )

    return generate


def log_times(sigma_cluster, *, size=SIZE, matched=False):
    def generate(rng, clusters, censored):
        return cs.simulate.frailty_aft(
            clusters,
            size,
            params={"treat": EFFECT, "sigma_cluster": sigma_cluster, "sigma": 1.0},
            covariates=_covariates(rng, clusters, matched),
            censored=censored,
            seed=rng,
        )

    return generate


def clayton_pairs(theta):
    def generate(rng, clusters, censored):
        return cs.simulate.copula_pairs(
            clusters,
            params={"1:treat": EFFECT, "2:treat": -EFFECT, "shape": SHAPE, "theta": theta},
            covariates={"treat": "between", "noise": rng.standard_normal(clusters)},
            censored=censored,
            seed=rng,
        )

    return generate


def series(rng, clusters, censored):
    covariates = {
        "treat": np.arange(clusters * SIZE) % 2,
        "noise": np.repeat(rng.standard_normal(clusters), SIZE),
    }
    data = cs.simulate.ExponentialProcess("ar1", 0.5).times(
        clusters, SIZE, [EFFECT, 0], shape=SHAPE, censored=censored, exog=covariates, seed=rng
    )
    return data.rename(columns={"id": "cluster"})


def periods(rng, clusters, censored):
    """Draw dependent times whose chance of failure in a unit period is logistic."""
    data = hazards("stable", STABLE_TAU)(rng, clusters, 0.0)
    unit_exponential = (data.time**SHAPE * np.exp(EFFECT * data.treat)) ** (1 - STABLE_TAU)
    rate = np.log1p(np.exp(-2 + EFFECT * data.treat))
    time = np.ceil(unit_exponential / rate)
    # The model needs censoring at the ends of periods. This chance of leaving after each one
    # censors the wanted share of rows that have the mean chance of failure.
    failing = -np.expm1(-rate).mean()
    leaving = censored * failing / ((1 - censored) * (1 - failing))
    limit = rng.geometric(leaving, len(data))
    return data.assign(time=np.minimum(time, limit), status=(time <= limit).astype(int))


def causes(model, frailty, theta):
    def generate(rng, clusters, censored):
        return cs.simulate.competing_risks(
            clusters,
            SIZE,
            params={"1:treat": EFFECT, "2:treat": -EFFECT, "shape": SHAPE, "theta": theta},
            model=model,
            frailty=frailty,
            covariates=_covariates(rng, clusters),
            censored=censored,
            seed=rng,
        ).rename(columns={"cause": "status"})

    return generate


def varying_effects(sign=1.0, size=10):
    """Weibull times in clusters whose log hazards and effects of treatment vary."""

    def generate(rng, clusters, censored):
        cluster, treat = np.arange(size * clusters) // size, np.arange(size * clusters) % 2
        level, slope, noise = rng.standard_normal((3, clusters))[:, cluster]
        eta = 0.6 * level + (sign * EFFECT + SLOPE_SD * slope) * treat
        time = (rng.exponential(size=len(eta)) * np.exp(-eta)) ** (1 / SHAPE)
        end = rng.uniform(0.2, 1, len(eta))
        end *= np.quantile(time / end, 1 - censored)
        columns = {"cluster": cluster, "treat": treat, "noise": noise}
        return pd.DataFrame(columns).assign(time=np.minimum(time, end), status=1 * (time <= end))

    return generate


def histories(deaths):
    """Recurrences with a gamma frailty, in ``SUBJECTS`` subjects for each nominal cluster."""

    def generate(rng, clusters, censored):
        n = round(SUBJECTS * clusters)
        params = {"event:Intercept": 0.3, "event:treat": EFFECT, "theta": 0.8}
        return cs.simulate.recurrent_events(
            n,
            params=params | {"terminal:Intercept": -1.0} | deaths,
            covariates={"treat": "between", "noise": rng.standard_normal(n)},
            censor_time=rng.uniform(0.5, 3, n),
            seed=rng,
        )

    return generate


def at_visits(data, rng, visits=4, is_fixed=False):
    """Replace each time by the visits around it. Follow-up ends at about 1.6."""
    gaps = np.ones((len(data), visits)) if is_fixed else rng.uniform(0.1, 1.9, (len(data), visits))
    seen, row = gaps.cumsum(axis=1) * 1.6 / visits, np.arange(len(data))
    ends = np.column_stack([0 * row, seen, np.full(len(data), np.inf)])
    missed = (seen < data.time.to_numpy()[:, None]).sum(axis=1)
    return data.assign(lower=ends[row, missed], upper=ends[row, missed + 1])


def intervals(frailty, theta, **schedule):
    def generate(rng, clusters, censored):
        return at_visits(hazards(frailty, theta)(rng, clusters, 0.0), rng, **schedule)

    return generate


_MATCHED = hazards("gamma", THETAS["gamma"], matched=True)
_MARGINAL = hazards("stable", STABLE_TAU)
_BY_MEMBER = {"options": {"member": "member"}, "prefix": "1:"}
_FEWER_RESAMPLES = {"cov_kwds": {"n_boot": 50, "progress": False}}

CONTRASTS = [
    Design("MatchedPH", _MATCHED, biased_by_censoring=True),
    Design("MatchedAFT", log_times(0.7, size=2, matched=True), biased_by_censoring=True),
]
ANALYTIC = [
    Design("MatchedCox", _MATCHED),
    *CONTRASTS,
    Design("FrailtyPH", hazards("gamma", THETAS["gamma"])),
    Design("FrailtyAFT", log_times(0.7)),
    Design("CoxPH", _MARGINAL, EFFECT * (1 - STABLE_TAU)),
    Design("ParametricPH", _MARGINAL, EFFECT * (1 - STABLE_TAU)),
    Design("ParametricAFT", _MARGINAL, -EFFECT / SHAPE),
    Design("LogisticExponential", periods),
    Design("SurvivalGEE", series, options={"occasion": "occasion"}),
    Design("BivariateAFT", clayton_pairs(1.0), **_BY_MEMBER),
]
BOOTSTRAPPED = [
    Design("BuckleyJames", log_times(0.7), fit_options=_FEWER_RESAMPLES),
    Design("BivariateBuckleyJames", clayton_pairs(1.0), fit_options=_FEWER_RESAMPLES, **_BY_MEMBER),
]
COMPETING = [
    Design("FineGray", causes("fine_gray", "gamma", THETAS["gamma"]), options={"cause": 1}),
    Design(
        "CauseSpecificCox",
        causes("cause_specific", "stable", STABLE_TAU),
        EFFECT * (1 - STABLE_TAU),
        prefix="1:",
    ),
]
FRAILTY_COX, *OTHER_LAWS = [
    Design("FrailtyCox", hazards(law, theta), options={"frailty": law}, theta=theta)
    for law, theta in THETAS.items()
]
MIXED = [
    Design("MixedCox", varying_effects(), formula=SLOPE),
    Design("MixedPH", varying_effects(), formula=SLOPE),
    Design("MixedAFT", varying_effects(-SHAPE), options={"dist": "weibull"}, formula=SLOPE),
]
# The means are proportional only if the treatment leaves death alone.
RECURRENT = [
    Design("ProportionalMeans", histories({}), formula=HISTORY),
    Design(
        "JointFrailty",
        histories({"terminal:treat": -EFFECT}),
        prefix="event:",
        theta=0.8,
        formula=HISTORY,
    ),
]
VISITS = "Interval(lower, upper) ~ treat + noise | cluster"
INTERVAL_COX = Design(
    "IntervalCox", intervals("stable", STABLE_TAU), EFFECT * (1 - STABLE_TAU), formula=VISITS
)
#: One design for each model.
DEFAULTS = [INTERVAL_COX, *ANALYTIC, *COMPETING, *MIXED, *RECURRENT, *BOOTSTRAPPED, FRAILTY_COX]
#: The models that have ``test_dependence``, on independent rows.
INDEPENDENT = [
    Design("FrailtyPH", hazards("gamma", 0.0)),
    Design("FrailtyCox", hazards("gamma", 0.0)),
    Design("FrailtyAFT", log_times(0.0)),
    Design("BivariateAFT", clayton_pairs(0.0), **_BY_MEMBER),
]
