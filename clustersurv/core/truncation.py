"""A frailty likelihood for clusters that are seen only if every member outlives its entry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .arrays import Array
from .effects import Effects
from .likelihood import Evaluation, Likelihood
from .random_effect import RandomEffect
from .rows import Rows
from .segments import stable_order
from .shared_frailty import SharedFrailty

ClusterKernel = Callable[[Rows], SharedFrailty | RandomEffect]


class GivenEntry(Likelihood):
    """The likelihood of the times from zero, over the chance that the whole cluster enters.

    That chance is the same kernel's likelihood of the late rows, each censored at its entry.
    """

    def __init__(self, rows: Rows, kernel: ClusterKernel) -> None:
        assert rows.entry is not None
        self.whole = kernel(replace(rows, entry=None))
        self.space = self.whole.space
        entry = rows.entry[stable_order(rows.clusters)]
        late = np.flatnonzero(entry > 0)
        alive = replace(
            self.whole.rows.take(late),
            time=entry[late],
            status=np.zeros(len(late), dtype=bool),
            upper=None,
        )
        self.entering = self.whole.on(alive)
        self._late_clusters = np.isin(np.unique(rows.clusters), alive.clusters)

    def start(self) -> Array:
        return self.whole.start()

    def evaluate(self, params: Array) -> Evaluation:
        whole, entering = self.whole.evaluate(params), self.entering.evaluate(params)
        if not np.isfinite(entering.value):
            return Evaluation.impossible(len(params))
        return Evaluation(
            whole.value - entering.value,
            whole.gradient - entering.gradient,
            whole.hessian - entering.hessian,
        )

    def scores(self, params: Array) -> Array:
        scores = self.whole.scores(params)
        scores[:, self._late_clusters] -= self.entering.scores(params)
        return scores

    def posterior(self, params: Array) -> Effects:
        # Having entered is part of what is known of a cluster, so nothing is divided out.
        return self.whole.posterior(params)

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        return self.whole.rises_from_zero(at_zero)
