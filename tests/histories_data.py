"""Small recurrent histories, and their mean counts computed from the definitions."""

import numpy as np
import pandas as pd

RESPONSE = "Surv(start, stop, cause)"


def histories(n=90, seed=0):
    """Tied times, late entry and gaps. Cause 1 recurs, 2 is death, and 3 is a fatal event.

    Subjects `id` are numbered `k` within centres `g`. The weight `w` is the subject's.
    """
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        x, z = subject % 2, rng.normal()
        own = {"id": subject, "g": subject // 2, "k": subject % 2, "x": x, "z": z}
        own |= {"site": subject // 2 % 2, "w": rng.uniform(0.5, 2)}
        start, end = rng.choice([0, 0, 0, 2]), rng.integers(15, 45)
        while start < end:
            stop = start + 1 + rng.poisson(9 * np.exp(-0.3 * x + 0.2 * z) * rng.exponential())
            cause = rng.choice([1, 2, 3], p=[0.8, 0.12, 0.08]) if stop <= end else 0
            rows.append(own | {"start": start, "stop": min(stop, end), "cause": cause})
            start = end if cause > 1 else stop + 2 * (rng.random() < 0.1)
    return pd.DataFrame(rows).sample(frac=1, random_state=seed, ignore_index=True)


def tables(data, weights, times, event, terminal):
    """Return each row's weight at risk and of its event by time, and survival just before."""
    start, stop = (data[name].to_numpy()[:, None] for name in ("start", "stop"))
    at_risk, ending = weights[:, None] * ((start < times) & (times <= stop)), stop == times
    events, deaths = (
        (weights * data.cause.isin(causes).to_numpy())[:, None] * ending
        for causes in (event, terminal)
    )
    hazard = deaths.sum(axis=0) / np.maximum(at_risk.sum(axis=0), 1e-300)
    return at_risk, events, np.append(1, np.cumprod(1 - hazard)[:-1])


def dense_mean(data, weights, times, event, terminal):
    """Return the mean count at each of the times, which must hold every stop."""
    at_risk, events, survival = tables(data, weights, times, event, terminal)
    return np.cumsum(survival * events.sum(axis=0) / np.maximum(at_risk.sum(axis=0), 1e-300))


def by_log_weights(function, weights, clusters):
    """Differentiate by the log weight of each cluster, by a complex step: (clusters, ...)."""
    steps = 1e-30j * (np.unique(clusters)[:, None] == np.asarray(clusters))
    return np.array([np.imag(function(weights * (1 + step))) for step in steps]) / 1e-30
