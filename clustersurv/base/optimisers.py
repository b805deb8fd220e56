"""Statsmodels' own optimisers, run on a kernel's well-scaled coordinates."""

from __future__ import annotations

import threading

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..core.arrays import Array
from ..core.optimise.constraints import Subspace
from ..core.optimise.likelihood import Evaluation, Likelihood
from ..core.optimise.newton import Objective

METHODS = ("bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
# Scipy's line search swaps the warning filters, and two at once can leave them swapped.
_ONE_AT_A_TIME = threading.RLock()


class _Coordinates(LikelihoodModel):
    def __init__(self, objective: Objective, nobs: int) -> None:
        super().__init__(np.zeros(nobs))
        self._objective = objective
        self._last: tuple[bytes, Evaluation] | None = None

    def _evaluate(self, params: Array) -> Evaluation:
        if self._last is None or self._last[0] != params.tobytes():
            self._last = params.tobytes(), self._objective.evaluate(params)[1]
        return self._last[1]

    def loglike(self, params: Array) -> float:
        evaluation = self._evaluate(params)
        return evaluation.value if evaluation.finite else -1e100

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self._evaluate(params).gradient)

    def hessian(self, params: Array) -> Array:
        return np.nan_to_num(self._evaluate(params).hessian)


def search(
    likelihood: Likelihood, start: Array, subspace: Subspace, method: str, maxiter: int, nobs: int
) -> tuple[Array, int]:
    """Return where ``method`` stops, and its steps. The caller checks the point for itself."""
    objective = Objective(likelihood, subspace)
    model = _Coordinates(objective, nobs)
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        first = objective.coordinates(start)
        if len(first) == 0:
            return start, 0
        found = model.fit(first, method, maxiter, disp=0, skip_hessian=True, warn_convergence=False)
        better = model.loglike(found.params) > model.loglike(first)
        steps = int(found.mle_retvals.get("iterations", 0))
        return objective.params(found.params) if better else start, steps
