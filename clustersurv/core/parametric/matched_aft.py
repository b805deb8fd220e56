"""The likelihood of the difference of a pair's normal log times."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..optimise.likelihood import Evaluation
from ..rows import Rows
from ..segments import stable_order
from .error_distributions import Normal
from .independent import IndependentRows
from .location_scale import LocationScale


def pair_ratios(rows: Rows) -> Rows:
    """Return a row per pair: the bounds on its ratio of times, and its covariate differences."""
    order = stable_order(rows.clusters)
    one, other = rows.take(order[::2]), rows.take(order[1::2])

    def upper_limit(member: Rows) -> Array:
        if member.upper is not None:
            return member.upper
        return np.where(member.status, member.time, np.inf)

    with np.errstate(divide="ignore"):
        lower, upper = one.time / upper_limit(other), upper_limit(one) / other.time
    offset = None if one.offset is None else one.offset - other.offset
    return Rows(lower, np.isfinite(upper), one.exog - other.exog, upper, None, offset, one.weights)


class PairDifferences(IndependentRows):
    """A pair's ratio of times is lognormal with no intercept, and scale sqrt(2) sigma."""

    def __init__(self, rows: Rows) -> None:
        ratios = pair_ratios(rows)
        super().__init__(ratios, LocationScale(Normal()))
        self.space.matrix[-1, -1] /= np.sqrt(2)
        # The density is that of the log ratio, so that it does not depend on the members' order.
        self._jacobian = ratios.case_weights[ratios.exact] @ np.log(ratios.time[ratios.exact])

    def start(self) -> Array:
        return np.append(np.zeros(self.space.n_coefficients), self._ancillary)

    def evaluate(self, params: Array) -> Evaluation:
        found = super().evaluate(params)
        return found._replace(value=found.value + float(self._jacobian))
