"""Data, stored values and numerical checks that several test modules use."""

import json
import warnings
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs

# The warning about fewer than 30 effective clusters, and no other `BiasWarning`.
FEW_CLUSTERS = r"With only \d+ .*Use cov_type='small_sample'"
few_clusters = pytest.mark.filterwarnings(f"ignore:{FEW_CLUSTERS}")
few_slopes = pytest.mark.filterwarnings(r"ignore:With only \d+ .*with a random slope")


def reference(name):
    cases = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    return {case["id"]: case for case in cases}


def case_data(case):
    """Prepare the rows of a stored case: subset, split, derive, and drop the incomplete."""
    options = case["options"]
    stored = Path(__file__).parent / "reference" / case["data"]
    data = pd.read_csv(stored) if stored.exists() else cs.datasets.load(stored.stem)
    if case.get("subset"):
        data = data.query(case["subset"])
    if "split" in options:
        at = None if options["split"] == "event_times" else options["split"]
        data = cs.split_times(data, "time", "status", at=at)
    for name, expression in options.get("derive", {}).items():
        data = data.assign(**{name: data.eval(expression)})
    roles = ("entry", "strata", "weights", "offset", "cluster", "group")
    used = case["covariates"] + [options[role] for role in roles if role in options]
    return data.dropna(subset=used).reset_index(drop=True)


def female_rats():
    return cs.datasets.load("rats").query("sex == 'f'")


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


@contextmanager
def ignoring_few_clusters():
    """Do as the marker `few_clusters` does, for one call or a shared fixture."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", FEW_CLUSTERS, cs.BiasWarning)
        yield


def clustered(sizes, theta=0.8, shape=1.5, censored=0.3, seed=0, slope=0.0):
    """Weibull times with a gamma frailty, in every form of response that a model may take."""
    draw = _clustered if isinstance(seed, int) else _clustered.__wrapped__
    return draw(tuple(sizes), theta, shape, censored, seed, slope).copy()


@lru_cache(64)
def _clustered(sizes, theta, shape, censored, seed, slope):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    n = len(cluster)
    data = pd.DataFrame({"g": cluster, "x": rng.integers(0, 2, n) * 1.0, "z": rng.normal(size=n)})
    frailty = rng.gamma(1 / theta, theta, len(sizes)) if theta else np.ones(len(sizes))
    rate = np.maximum(frailty[cluster], 1e-200) * np.exp(0.7 * data.x - 0.4 * data.z)
    if slope:  # the effect of x varies by cluster, and a cluster's k-th rows share an effect
        by_cluster, by_rank = np.random.default_rng(seed + 1).normal(0, slope, (2, n))
        rate *= np.exp(
            by_cluster[cluster] * (data.x - 0.5) + by_rank[data.groupby("g").cumcount()] / 2
        )
    time = 10 * (rng.exponential(size=n) / rate) ** (1 / shape)
    follow_up = rng.uniform(0.5, 1.5, n)
    follow_up *= np.quantile(time / follow_up, 1 - censored) if censored else np.inf
    data["time"] = np.minimum(time, follow_up)
    data["status"] = (time <= follow_up).astype(int)
    data["day"] = np.ceil(data.time)
    data["entry"] = np.where(rng.random(n) < 0.5, 0, data.time * rng.uniform(0, 0.5, n))
    kind = rng.integers(0, 4, n) * data.status
    data["lower"] = data.time * np.array([1, 0, 0.6, 0.999])[kind]
    data["upper"] = np.where(data.status, data.time * np.array([1, 1.2, 1.3, 1.001])[kind], np.nan)
    data["arm"] = rng.choice(["a", "b", "c"], n)
    data["site"] = np.array(["north", "south"])[cluster % 2]
    data["o"] = rng.normal(0, 0.3, n)
    data["k"] = data.groupby("g").cumcount() + 1
    data["w"] = 1 + cluster % 3
    return data


def as_histories(data, seed=0):
    """Give each cluster's first row a history of recurrences and death, as start-stop rows."""
    first = data.groupby("g", as_index=False).first()
    truth = {"x": 0.5, "z": -0.3, "event:Intercept": -2, "terminal:Intercept": -2.6, "theta": 0.8}
    drawn = cs.simulate.recurrent_events(
        len(first),
        params=truth | {"shape": 1.2},
        covariates=first[["x", "z"]],
        censor_time=12,
        seed=seed,
    )
    rows = first.iloc[drawn.id - 1].reset_index(drop=True)
    return rows.assign(
        entry=drawn.start, time=drawn.stop, cause=drawn.cause, status=drawn.cause % 2
    )


def resampled_clusters(count, n_boot, seed):
    """Yield the clusters of each resample that a bootstrap with this seed draws."""
    entropy = int(np.random.default_rng(seed).integers(2**63))
    for child in np.random.SeedSequence(entropy).spawn(n_boot):
        yield np.random.default_rng(child).integers(count, size=count)


def numerical_gradient(function, point, steps):
    """Five-point central differences; the last axis is the parameter."""
    columns = []
    for move in np.diag(steps):
        near = np.asarray(function(point + move)) - function(point - move)
        far = np.asarray(function(point + 2 * move)) - function(point - 2 * move)
        columns.append((8 * near - far) / (12 * move.sum()))
    return np.stack(columns, axis=-1)


def assert_fit_matches(res, case, in_se, rtol_se, names=None):
    """Compare with a stored fit: estimates in standard errors, and errors relatively."""
    rename = names or {}
    params = pd.Series(case["params"], dtype=float).rename(rename)
    bse = pd.Series(case["bse"], dtype=float).rename(rename)
    assert sorted(res.params.index) == sorted(params.index)
    gap = (res.params - params).abs()
    assert (gap <= in_se * bse.fillna(0)[gap.index]).all(), gap / bse
    np.testing.assert_allclose(res.bse[bse.index], bse, rtol=rtol_se)
    np.testing.assert_allclose(res.llf, case["llf"], rtol=0, atol=1e-6)
