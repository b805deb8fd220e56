"""Coverage after IntervalCox and turnbull, and the size of the rank test for intervals."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np

import clustersurv as cs
from validation import designs
from validation.harness import Section, failures

SCHEDULES = {
    "four, fixed": {"is_fixed": True},
    "four, irregular": {},
    "one, irregular": {"visits": 1},
}
GAMMA = designs.Design(
    "IntervalCox",
    designs.intervals("gamma", 0.5),
    options={"frailty": "gamma"},
    formula=designs.VISITS,
)
TIME = 0.8


def coefficients(case, runner):
    design, clusters, cov_type = case
    design = replace(design, fit_options={"cov_type": cov_type})
    truth = {"treat": design.true_effect, "noise": 0.0} | ({"theta": 0.5} if design.options else {})
    study = runner.study(
        f"{design.label} {clusters}",
        lambda rng: design.generate(rng, clusters, None),
        design.fit,
        truth,
    )
    coverage = study.table.loc["model"].coverage
    yield {
        "Model": design.label,
        "Clusters": clusters,
        "Errors": f"`{cov_type}`",
        **{
            f"`{name}`": f"{100 * coverage[name]:.1f}" if name in truth else ""
            for name in ("treat", "noise", "theta")
        },
        "Failed": failures(study),
    }


def _survival(time):
    hazards = np.exp(designs.EFFECT * np.arange(2)) * time**designs.SHAPE
    return np.exp(-(hazards ** (1 - designs.STABLE_TAU)))


def _tests(data):
    """As a test of the true value, limits have a p-value of 1 if they cover it."""
    formula, treated = "Interval(lower, upper) ~ treat | cluster", _survival(TIME)[1]
    curve = cs.turnbull(formula, data[data.treat == 1]).conf_int(TIME).iloc[0]
    res = cs.IntervalCox.from_formula(formula, data).fit()
    predicted = res.get_prediction({"treat": [1]}, which="survival", times=TIME).conf_int()[0]
    visit = data.lower[(data.lower - TIME).abs().idxmin()]  # where the estimate is determined
    found = res.standardize("treat", times=visit)
    level, change = found.table.iloc[1], found.contrast().iloc[0]
    limits = {
        "`turnbull`": (curve.lower, treated, curve.upper),
        "Prediction": (predicted[0], treated, predicted[1]),
        "Standardized": (level.lower, _survival(visit)[1], level.upper),
        "Its difference": (change.lower, np.diff(_survival(visit))[0], change.upper),
    }
    tests = {
        name: SimpleNamespace(pvalue=float(a <= true <= b) + 0 * (a + b))
        for name, (a, true, b) in limits.items()
    }
    no_effect = "Interval(lower, upper) ~ I(noise > 0) | cluster"
    return tests | {"`rank_test`": cs.rank_test(no_effect, data, cov_type="small_sample")}


def curves(case, runner):
    schedule, clusters = case
    generate = designs.intervals("stable", designs.STABLE_TAU, **SCHEDULES[schedule])
    study = runner.study(
        f"{schedule} {clusters}", lambda rng: generate(rng, clusters, None), _tests
    )
    rates = 100 * (1 - study.table.power["model"])
    row = {name: f"{rate:.1f}" for name, rate in rates.items()}
    yield {"Visits": schedule, "Clusters": clusters, **row, "Failed": failures(study)}


COEFFICIENTS = Section([(GAMMA, 200, "nonrobust")], coefficients)
CURVES = Section(list(product(SCHEDULES, [50, 200])), curves, replicates=400)
