"""The test of independence within clusters, for the results of frailty and copula models."""

from __future__ import annotations

from abc import abstractmethod

from ...base.hypothesis_test import HypothesisTest
from ...base.results.results import SurvivalResults


class DependenceResults(SurvivalResults):
    """Results with a parameter at whose zero the members of a cluster are independent."""

    _boundary_remedy = " For the cluster effect, use test_dependence()."
    #: The summary's label for the test.
    _null_label: str

    @property
    @abstractmethod
    def _dependence_index(self) -> int:
        """The position of that parameter."""

    @abstractmethod
    def _dependence(self) -> HypothesisTest:
        """Return the likelihood-ratio test that it is zero."""

    @property
    @abstractmethod
    def kendall_tau(self) -> float:
        """Kendall's tau between two members' times."""

    def _strength(self) -> str:
        return f"Kendall's tau {self.kendall_tau:.4f}"

    def _checked_dependence(self) -> HypothesisTest:
        self.model._require_likelihood()
        if self._estimate.fixed[self._dependence_index]:
            raise ValueError(f"`{self._names[self._dependence_index]}` is fixed in this fit.")
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test", of_effects=False)
        return self._dependence()

    def _tests(self) -> list[tuple[str, str]]:
        fit, tests = self._record, super()._tests()
        is_free = fit.traits.has_likelihood and not fit.estimate.fixed[self._dependence_index]
        if is_free and not (fit.failed or fit.is_pseudo_likelihood):
            tests.append((self._null_label, f"likelihood ratio {self._dependence().line()}"))
        return [*tests, ("Dependence", self._strength())]
