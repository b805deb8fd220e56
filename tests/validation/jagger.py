"""Jagger (1984), chapters 3 and 5: pairs with one treated member."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import clustersurv as cs
from validation.harness import Section, beside, draws, failures, fitter

FORMULA = "time + status ~ treated | pair"
TREATED = np.array([1, 0])


def pairs_frame(times, limits):
    """Lay out pairs, given as a row each, with a row per member."""
    return pd.DataFrame(
        {
            "pair": np.repeat(np.arange(len(times)), 2),
            "treated": np.tile(TREATED, len(times)),
            "time": np.minimum(times, limits).ravel(),
            "status": (times <= limits).astype(int).ravel(),
        }
    )


# Each law draws a value per pair, or one per member, given the generator and the number of pairs.
LEVELS = {
    "gamma(40, 3)": lambda rng, n: rng.gamma(3, 1 / 40, (n, 1)),
    "gamma(6, 3)": lambda rng, n: rng.gamma(3, 1 / 6, (n, 1)),
    "uniform(0, 1)": lambda rng, n: rng.uniform(size=(n, 1)),
}
EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=(n, 1)),
    "log exponential": lambda rng, n: np.log(rng.exponential(size=(n, 1))),
}
CENSORING = {
    "none": lambda rng, n: np.inf,
    "at 25": lambda rng, n: 25.0,
    "at 5": lambda rng, n: 5.0,
    "rates 0.075, 0.015": lambda rng, n: rng.exponential(size=(n, 2)) / [0.075, 0.015],
    "uniform to 50": lambda rng, n: rng.uniform(0, 50, (n, 1)),
    "uniform to 5": lambda rng, n: rng.uniform(0, 5, (n, 1)),
    "uniform to 0.25": lambda rng, n: rng.uniform(0, 0.25, (n, 1)),
    "log means -2, -1": lambda rng, n: rng.lognormal([-2, -1], 0.25, (n, 2)),
}


class HazardCase(NamedTuple):
    table: str
    pairs: int
    level: str
    censoring: str
    shape: float | None  # None: exponential times, fitted as such
    ratios: tuple  # printed means for the rank, marginal and integrated methods
    shapes: tuple = ()  # printed means for the last two


HAZARD_CASES = [
    HazardCase("3.4", 120, "gamma(40, 3)", "none", None, ("0.506", "0.502", "0.501")),
    HazardCase("3.4", 120, "gamma(40, 3)", "at 25", None, ("0.508", "0.411", "0.494")),
    HazardCase(
        "3.17", 120, "gamma(40, 3)", "rates 0.075, 0.015", None, ("0.520", "0.349", "0.505")
    ),
    HazardCase(
        "3.9", 60, "uniform(0, 1)", "none", 1.5, ("0.510", "0.501", "0.499"), ("1.54", "1.58")
    ),
    HazardCase(
        "3.10", 60, "gamma(40, 3)", "at 25", 1.0, ("0.500", "0.489", "0.497"), ("0.71", "1.02")
    ),
    HazardCase(
        "3.11", 60, "gamma(6, 3)", "at 5", 1.5, ("0.507", "0.500", "0.504"), ("1.29", "1.52")
    ),
]


def measure_hazards(case, runner):
    shape = case.shape or 1.0
    baseline = "weibull" if case.shape else "exponential"

    def generate(rng):
        rate = LEVELS[case.level](rng, case.pairs) * 0.5**TREATED
        times = (shape * rng.exponential(size=rate.shape) / rate) ** (1 / shape)
        return pairs_frame(times, CENSORING[case.censoring](rng, case.pairs))

    models = {
        "MatchedCox": fitter(cs.MatchedCox, FORMULA),
        "MatchedPH": fitter(cs.MatchedPH, FORMULA, baseline=baseline),
        "FrailtyPH": fitter(cs.FrailtyPH, FORMULA, baseline=baseline),
    }
    study = runner.study(f"Jagger {case.table} {case.censoring}", generate, models)
    row = {
        "Table": case.table,
        "Pairs": case.pairs,
        "Levels": case.level,
        "Censoring": case.censoring,
        "Shape": f"{shape:g}" if case.shape else "1, known",
    }
    for model, printed in zip(models, case.ratios, strict=True):
        row[f"`{model}` ratio"] = beside(printed, np.exp(draws(study, model, "treated")).mean(), 3)
    for model, printed in zip(["MatchedPH", "FrailtyPH"], case.shapes or [None] * 2, strict=True):
        row[f"`{model}` shape"] = (
            beside(printed, draws(study, model, "shape").mean(), 2) if printed else ""
        )
    yield row | {"Failed": failures(study)}


class LogTimeCase(NamedTuple):
    table: str
    effect: str
    sigma_cluster: float
    censoring: str
    differences: tuple  # printed means of the coefficient and sigma, by Wolynetz's method
    normal: tuple  # the same by her EM algorithm


LOG_TIME_CASES = [
    LogTimeCase("5.4", "normal", 1, "uniform to 50", ("1.05", "0.99"), ("1.02", "0.99")),
    LogTimeCase("5.4", "normal", 1, "uniform to 5", ("1.13", "0.96"), ("1.02", "1.00")),
    LogTimeCase("5.4", "normal", 1, "uniform to 0.25", ("0.65", "0.60"), ("0.97", "1.00")),
    LogTimeCase(
        "5.10", "log exponential", 1, "uniform to 0.25", ("0.82", "0.75"), ("1.00", "1.00")
    ),
    LogTimeCase("5.22", "normal", 2, "log means -2, -1", ("0.72", "0.89"), ("1.00", "1.01")),
]


def measure_log_times(case, runner):
    pairs = 300

    def generate(rng):
        effect = case.sigma_cluster * EFFECTS[case.effect](rng, pairs)
        times = np.exp(-1 + TREATED + effect + rng.normal(size=(pairs, 2)))
        return pairs_frame(times, CENSORING[case.censoring](rng, pairs))

    printed = {"MatchedAFT": case.differences, "FrailtyAFT": case.normal}
    models = {name: fitter(getattr(cs, name), FORMULA) for name in printed}
    study = runner.study(f"Jagger {case.table} {case.censoring}", generate, models)
    row = {
        "Table": case.table,
        "Pair effect": f"{case.effect}, scale {case.sigma_cluster}",
        "Censoring": case.censoring,
    }
    for model, (effect, sigma) in printed.items():
        row[f"`{model}` effect"] = beside(effect, draws(study, model, "treated").mean(), 2)
        row[f"`{model}` sigma"] = beside(sigma, draws(study, model, "sigma").mean(), 2)
    yield row | {"Failed": failures(study)}


CHAPTER_3 = Section(HAZARD_CASES, measure_hazards, replicates=500)
CHAPTER_5 = Section(LOG_TIME_CASES, measure_log_times, replicates=200)
