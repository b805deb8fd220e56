"""The test of independence within clusters, for the results of frailty and copula models."""

from __future__ import annotations

from ...base.results.results import SurvivalResults


class DependenceResults(SurvivalResults):
    """Results with a parameter at whose zero the members of a cluster are independent."""

    _boundary_remedy = " For the cluster effect, use test_dependence()."
