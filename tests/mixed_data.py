"""Data with random slopes, several levels or twins, for the tests and the validation."""

import numpy as np
import pandas as pd
from scipy import sparse

SHAPE, EFFECT = 1.5, 0.5


def with_times(data, eta, rng, follow_up=(0.3, 3.0)):
    """Add Weibull times with these log hazard ratios, censored uniformly."""
    time = (rng.exponential(size=len(data)) / np.exp(eta)) ** (1 / SHAPE)
    end = rng.uniform(*follow_up, len(data))
    return data.assign(time=np.minimum(time, end), status=(time <= end).astype(int))


def levels(count, size, seed=0, intercept=0.7, slope=0.0, ward=0.0, crossed=0.0):
    """Centres `g`, wards `w` within them, and a grouping `c` across them, with these SDs."""
    rng, n = np.random.default_rng(seed), count * size
    data = pd.DataFrame({"g": np.arange(n) // size, "w": np.arange(n) % size // max(size // 3, 1)})
    data = data.assign(x=np.arange(n) % 2, z=rng.normal(size=n), c=rng.integers(0, 12, n))
    draws = rng.normal(size=(4, 12 + n))
    eta = (EFFECT + slope * draws[0, data.g]) * data.x - 0.3 * data.z + intercept * draws[1, data.g]
    eta += ward * draws[2, data.groupby(["g", "w"]).ngroup()] + crossed * draws[3, data.c]
    return with_times(data, eta, rng)


def twins(pairs, seed=0, genetic=0.8, shared=0.6, follow_up=(0.3, 3.0)):
    """Return twins, half of them identical, and the matrices A and C as `relatedness`."""
    rng, ids = np.random.default_rng(seed), np.arange(2 * pairs)
    data = pd.DataFrame({"id": ids, "pair": ids // 2, "x": rng.integers(0, 2, 2 * pairs)})
    r = np.where(np.arange(pairs) % 2, 0.5, 1.0)
    both = rng.normal(size=pairs) * np.sqrt(r * genetic**2 + shared**2)
    own = rng.normal(size=2 * pairs) * genetic * np.sqrt(1 - r)[data.pair]
    data = with_times(data, EFFECT * data.x + both[data.pair] + own, rng, follow_up)

    def matrix(between):
        other = sparse.kron(sparse.diags(between), [[0, 1], [1, 0]])
        return sparse.identity(2 * pairs) + other, ids

    return data, {"id": {"A": matrix(r), "C": matrix(np.ones(pairs))}}
