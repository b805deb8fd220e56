"""Jagger's EM algorithm for normal log times with a normal cluster effect."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_gram
from ..optimise.likelihood import Evaluation
from ..optimise.newton import ascent_step
from .random_effect import RandomEffect

_PLAIN_STEPS = 5
_SHORTENINGS = 8


@np.errstate(all="ignore")
def expectation_maximisation(
    likelihood: RandomEffect, start: Array, maxiter: int, accelerate: bool = True
) -> tuple[Array, int]:
    """Return the last iterate and the number of steps, once a step is under 1e-8.

    Parameters are the coefficients, sigma_cluster and sigma. The score is the expected
    complete-data score, so it holds every conditional moment that the M step needs. After a few
    plain steps Louis's acceleration is tried, and shortened until it improves on the plain step.
    """
    rows = likelihood.rows
    gram = weighted_gram(rows.exog, rows.case_weights)
    counts = np.array([likelihood.weights.sum(), rows.case_weights.sum()])

    def plain_step(params: Array, here: Evaluation) -> Array:
        scales = params[-2:]
        change = scales[1] ** 2 * np.linalg.solve(gram, here.gradient[:-2])
        variances = scales**2 * (1 + scales * here.gradient[-2:] / counts)
        variances[1] -= change @ gram @ change / counts[1]
        return np.append(params[:-2] + change, np.sqrt(variances))

    params, here = start, likelihood.evaluate(start)
    for iteration in range(maxiter):
        if not here.finite:
            return start, iteration
        following = plain_step(params, here)
        there = likelihood.evaluate(following)
        if accelerate and iteration >= _PLAIN_STEPS:
            step = following - params
            complete = np.append(
                gram @ step[:-2] / params[-1] ** 2, 2 * counts * step[-2:] / params[-2:] ** 2
            )
            extra = ascent_step(here._replace(gradient=complete))[0] - step
            for fraction in 0.3 ** np.arange(_SHORTENINGS):
                trial = following + fraction * extra
                # The likelihood is even in sigma_cluster, so a step may pass through zero.
                trial[-2] = abs(trial[-2])
                if (
                    trial[-2:].min() > 0
                    and (tried := likelihood.evaluate(trial)).value > there.value
                ):
                    following, there = trial, tried
                    break
        if np.abs(following - params).max() < 1e-8:
            return following, iteration + 1
        params, here = following, there
    return params, maxiter
