"""The results of a fit, and the wrapper that labels them."""

from __future__ import annotations

from typing import Any

import pandas as pd
from statsmodels.base.wrapper import populate_wrapper

from ..compat import Wrapper
from ..covariance import find_estimator
from ..postestimation import nesting
from ..postestimation.null_models import overall_lr_test
from ..saving import persistence
from ..saving.names import CacheKey
from ..simulation.from_fit import simulate_like
from .checking import Checks
from .effects import Effects
from .intervals import Intervals
from .likelihood_tests import LikelihoodTests
from .predictions import Predictions
from .residuals import Residuals
from .summary import Summaries
from .wald import WaldTests


class SurvivalResults(
    Summaries, Intervals, LikelihoodTests, WaldTests, Effects, Predictions, Checks, Residuals
):
    """The results of a survival model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        Coefficients first, then the other parameters on their natural scale.
    llf, llnull, llr, llr_pvalue, aic, bic : float
    nobs, n_events, n_clusters : int
        Counts of the rows used, without weights.
    converged : bool
        False also if a coefficient has no finite estimate.
    cov_type : str
    """

    def get_robustcov_results(
        self, cov_type: str = "robust", use_t: bool | None = None, **cov_kwds: Any
    ) -> SurvivalResultsWrapper:
        """Return the same estimates with another covariance. This result is unchanged.

        Parameters
        ----------
        cov_type, use_t
            As in ``fit``.
        **cov_kwds
            What ``fit`` takes in ``cov_kwds``, such as ``groups``.

        Returns
        -------
        results

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.get_robustcov_results("small_sample").cov_type
        'small_sample'
        """
        estimator = find_estimator(self.model, cov_type)
        estimator.check(cov_kwds)
        covariance = estimator.estimate(self.model, self._estimate, cov_kwds)
        for caveat in covariance.caveats:
            caveat.issue()
        if use_t is None:
            use_t = covariance.df is not None or (self.use_t and self._covariance.df is None)
        cache = {k: v for k, v in self._cache.items() if k not in CacheKey.DEPEND_ON_COVARIANCE}
        results = type(self)(self.model, self._estimate, covariance, use_t, cache)
        return SurvivalResultsWrapper(results)

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The estimates on each bootstrap resample that had them; ``n_failed`` counts the rest."""
        return pd.DataFrame(self._replicates(), columns=self._names)

    @property
    def n_failed(self) -> int:
        """The number of bootstrap or jackknife refits that had no estimate."""
        return self._covariance.n_failed

    def simulate(
        self,
        *,
        censored: float | None = None,
        censor_time: Any = None,
        visits: Any = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        r"""Draw new responses for the fitted rows, with new cluster effects.

        The matched models, least squares and ``SurvivalGEE`` do not describe the times fully, and
        refuse. Where the bar means robust errors, the rows drawn are independent, with a warning.

        Parameters
        ----------
        censored, censor_time, visits : optional
            As in ``clustersurv.simulate.frailty_ph``, for the fitted rows. Any of them replaces
            the data's own censoring, and ``censored=0`` removes it.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The fitted rows with the new response, for the same formula. Other columns are as they
            were, and a loaded result has only the formula's. An expression that cannot be worked
            back to a column of the data, such as ``center(age)``, becomes a column of that name.

        Notes
        -----
        A row's time solves :math:`H(T \mid u) = H(\text{entry} \mid u) + E` at the estimates,
        where E is a unit exponential. A Cox baseline is joined by straight lines, so that times do
        not tie, and censors any time beyond its end. Start-stop rows are drawn one by one: they
        suit a refit, but are no longer histories.

        By default a censored row keeps its censoring time. A row with an event draws one from the
        Kaplan-Meier curve of its stratum's censoring times, beyond its own time. With intervals, a
        row keeps its known visits and repeats its interval's width before and after them.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> formula = "time + status ~ rx | litter"
        >>> new = cs.FrailtyPH.from_formula(formula, rats).fit().simulate(seed=1)
        >>> cs.FrailtyPH.from_formula(formula, new).nobs
        150
        """
        return simulate_like(self._record, censored, censor_time, visits, seed)

    def remove_data(self) -> None:
        """Drop the fitted rows from this result, to make it small.

        The summary, Wald tests and predictions for new rows still work. Labels of levels, strata
        and clusters stay, with each cluster's posterior effect.
        """
        if len(self.model._sample):
            self._fill_cache()
            self.model = self.model._with_sample(self.model._sample.emptied())

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result to a file, for ``clustersurv.load``.

        A failure leaves both this result and an existing file as they were.

        Parameters
        ----------
        fname : path or file
            A file must be open for binary writing.
        remove_data : bool
            Drop the rows from the file, and from this result too, as in statsmodels.

        Examples
        --------
        >>> import clustersurv as cs
        >>> import io
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> cs.load(io.BytesIO(file.getvalue())).nobs
        137
        """
        self._save(fname, remove_data, wrapped=False)

    @staticmethod
    def load(fname: Any) -> Any:
        """Read a saved result, as ``clustersurv.load`` does."""
        return persistence.load(fname)

    def _save(self, file: Any, remove_data: bool, wrapped: bool) -> None:
        saved = type(self)(self.model, self._estimate, self._covariance, self.use_t, self._cache)
        if remove_data:
            saved.remove_data()
        persistence.save(saved._wrapped() if wrapped else saved, file)
        self.model = saved.model

    def _fill_cache(self) -> None:
        """Compute what must still be available once the rows are removed."""
        fit = self._record
        self.summary()
        self._predictor(False, None).store_baseline()
        nesting.fingerprint(fit)
        if fit.traits.has_likelihood and self.converged and not fit.is_constrained:
            overall_lr_test(fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced(wrapped=False)

    def _reduced(self, wrapped: bool) -> tuple[Any, ...]:
        model, fit = self.model, {"estimate": self._estimate, "errors": self._covariance}
        state = fit | {"use_t": self.use_t, "stored": self._cache}
        return persistence.reduced(
            type(model), model._options, model._sample, fit=state, wrapped=wrapped
        )

    def _wrapped(self) -> SurvivalResultsWrapper:
        return SurvivalResultsWrapper(self)


class SurvivalResultsWrapper(Wrapper):
    """Gives arrays the parameters' names when the data had names."""

    _wrap_attrs = {name: how for name, how in Wrapper._wrap_attrs.items() if how != "rows"} | {
        "df_inference": "columns"
    }

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results._reduced(wrapped=True)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results for {self.nobs} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self._results.summary().as_html()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results._save(fname, remove_data, wrapped=True)

    load = staticmethod(SurvivalResults.load)


populate_wrapper(SurvivalResultsWrapper, SurvivalResults)
# These two are written out in the wrapper, which is what `help` is given.
SurvivalResultsWrapper.save.__doc__ = SurvivalResults.save.__doc__
SurvivalResultsWrapper.cov_params.__doc__ = SurvivalResults.cov_params.__doc__
