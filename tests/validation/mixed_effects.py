"""Prediction intervals and standardized curves of a mixed Cox model, and heredity in twins."""

import zlib

import numpy as np
import pandas as pd
from scipy import stats

import clustersurv as cs
from mixed_data import levels, twins
from support import ignoring
from validation.designs import EFFECT, SHAPE
from validation.harness import Section

LEVEL_SD, SLOPE_SD = 0.5, 0.3


def survival(x, time):
    """The true curve, averaged over the normal covariate and the effects."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = EFFECT * x + np.sqrt(0.09 + LEVEL_SD**2 + x * SLOPE_SD**2) * z
    return weights @ np.exp(-(time**SHAPE) * np.exp(eta)) / weights.sum()


def measure_centres(count, runner):
    rng, covered = np.random.default_rng(zlib.crc32(f"centres {count}".encode())), []
    for _ in range(runner.replicates):
        data = levels(count, 40, rng, LEVEL_SD, SLOPE_SD)
        with ignoring(cs.ClusterSurvWarning):
            res = cs.MixedCox.from_formula("time + status ~ x + z + (x | g)", data).fit()
            curves = res.standardize("x", times=1)
        limits = np.log(res.prediction_interval().loc["x", ["lower", "upper"]].to_numpy(float))
        arm, contrast = curves.table.iloc[1], curves.contrast().iloc[0]
        covered.append(
            [
                np.diff(stats.norm.cdf(limits, EFFECT, SLOPE_SD))[0],
                abs(res.params["x"] - EFFECT) < 1.96 * res.bse["x"],
                arm.lower < survival(1, 1) < arm.upper,
                contrast.lower < survival(1, 1) - survival(0, 1) < contrast.upper,
            ]
        )
    names = "A new centre's ratio", "Coefficient", "Standardized survival", "Its difference"
    rates = (f"{100 * rate:.1f}" for rate in np.mean(covered, axis=0))
    yield {"Centres": count, **dict(zip(names, rates, strict=True))}


def measure_twins(case, runner):
    model, options, pairs = case
    relatedness, truth = twins(pairs)[1], {"x": EFFECT, "sd(A|id)": 0.8, "sd(C|id)": 0.6}
    rng, fits = np.random.default_rng(zlib.crc32(f"twins {pairs}".encode())), []
    for _ in range(runner.replicates):
        data, formula = twins(pairs, rng, follow_up=(0.1, 0.55))[0], "time + status ~ x | id"
        with ignoring(cs.ClusterSurvWarning):
            res = model.from_formula(formula, data, relatedness=relatedness, **options).fit()
        fits += [res.params] * res.converged
    means = pd.DataFrame(fits).agg(["mean", "sem"]).T
    how = "quadrature" if model is cs.MixedPH and not options else "Laplace"
    yield {
        "Model": f"`{model.__name__}`, {how}",
        **{
            f"{label}, {truth[name]}": "{:.2f} ({:.2f})".format(*means.loc[name])
            for name, label in zip(truth, ["Coefficient", "Genetic SD", "Shared SD"], strict=True)
        },
        "Failed": runner.replicates - len(fits),
    }


CENTRES = Section([10, 40], measure_centres, replicates=500)
TWINS = Section(
    [(cs.MixedPH, {}, 5000), (cs.MixedPH, {"nodes": 1}, 5000), (cs.MixedCox, {}, 5000)],
    measure_twins,
    replicates=40,
)
