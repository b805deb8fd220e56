"""The base of every model: reading data, derivatives on the reported scale, and fitting."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ..core.arrays import Array
from ..core.constraints import Subspace
from ..core.curves import Curves
from ..core.effects import Effects
from ..core.family import Family
from ..core.likelihood import Evaluation, Likelihood
from ..core.links import LOG, Link
from ..core.newton import DEFAULT_MAXITER, DEFAULT_TOL, Optimum, maximise
from ..core.partial import PartialLikelihood
from ..core.risk_sets import RiskSets
from ..core.rows import Rows
from ..exceptions import DataWarning, warn
from ..formula.expressions import caller_namespace
from ..formula.new_data import NewData
from ..formula.parse import linear_constraints
from ..formula.rank import check_with_constant
from ..formula.reading import read_arrays, read_formula
from ..formula.sample import Sample
from . import covariance, optimisers, persistence, prediction
from .compat import model_data
from .estimate import Doubt, edge_of_link, read_optimum
from .requirements import (
    Accepts,
    check_choice,
    check_events,
    check_sample,
    has_fractional_weights,
)
from .results import SurvivalResults, SurvivalResultsWrapper

Model = TypeVar("Model", bound="SurvivalModel")


class Ratio(NamedTuple):
    """How a coefficient gives the log of a ratio: ``sign * coefficient / divisor``."""

    sign: int
    divisor: str | None = None  # the name of an ancillary parameter


class SurvivalModel(LikelihoodModel):
    """A model names its options and parameters and picks a kernel; the rest is here."""

    _accepts: ClassVar[Accepts]
    _choices: ClassVar[dict[str, Collection[Any]]] = {}
    _results_class: ClassVar[type[SurvivalResults]] = SurvivalResults
    #: Values of ``fit(method=...)`` that the model implements in ``_search``.
    _own_methods: ClassVar[tuple[str, ...]] = ()
    _separation_remedy: ClassVar[str] = "Merging levels or removing the term also cures it."
    #: What ``llf`` is. Only fits with the same kind can be compared.
    _likelihood_kind = "log-likelihood"

    #: 1 if a larger linear predictor means an earlier event, and -1 if a later one.
    _risk_sign = 1
    #: Whether the model lets a time be negative.
    _whole_line = False
    #: Whether intervals were checked to leave the order within clusters known.
    _orders_intervals = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        persistence.MODELS.setdefault(cls.__name__, cls)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any,
        groups: Any,
        options: dict[str, Any],
        data: Mapping[str, Any],
    ) -> None:
        name = type(self).__name__
        given = dict.fromkeys(("upper", "entry", "strata", "offset", "weights"))
        for keyword in data:
            if isinstance(endog, Sample) or keyword not in (*given, "missing"):
                raise TypeError(
                    f"{name} got an unexpected keyword argument {keyword!r}. Its options are: "
                    f"{', '.join(options) or 'none'}."
                )
        for option, choices in self._choices.items():
            check_choice(option, options[option], choices)
        self._options = options
        if isinstance(endog, Sample):
            sample = endog
        else:
            given |= {"status": status, "groups": groups, **data}
            sample = read_arrays(endog, exog, given, data.get("missing", "drop"))
        if not sample.prepared:
            check_sample(sample, self._accepts, name)
            check_events(sample)
            sample = replace(self._prepare(sample), prepared=True)
        self._sample = sample
        self.formula = sample.formula
        super().__init__(None)

    def _handle_data(self, *args: Any, **kwargs: Any) -> Any:
        names = list(self._sample.names)
        for name in self._ancillary():
            while name in names:
                name += "_"
            names.append(name)
        return model_data(self._sample, names)

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Model:
        """Build the model from ``response ~ terms | cluster``.

        Parameters
        ----------
        formula : str
            The response is ``time + status``, ``time``, ``Surv(time, status)``,
            ``Surv(start, stop, status)`` or ``Interval(lower, upper)``. The terms are patsy's,
            with ``strata(a, b)`` and ``offset(x)``. The model's class says what the bar means.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never modified.
        subset : array_like or str, optional
            A mask, labels of the index, or an expression such as ``"sex == 'f'"``.
        weights : str, Series or array_like, optional
            Case weights. Whole numbers act as repeated rows, and rows of weight zero are dropped.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value the model uses.
        eval_env : int or mapping
            How many frames above the caller to look for names that are not columns.
        **options
            The options of the model's constructor.

        Returns
        -------
        model
            An instance of the class, ready for ``fit``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats")
        >>> model = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats, "sex == 'f'")
        >>> model.exog_names
        ['Intercept', 'rx', 'shape', 'theta']
        """
        sample = read_formula(
            formula,
            data,
            caller_namespace(eval_env, reference=1),
            subset=subset,
            weights=weights,
            missing=missing,
            intercept=cls._accepts.intercept,
        )
        constructor: Any = cls
        return constructor(sample, None, **options)

    # What a model supplies

    def _kernel(self, rows: Rows) -> Likelihood:
        """Build the likelihood of these rows."""
        raise NotImplementedError

    def _title(self) -> str:
        """Name the model in a line."""
        raise NotImplementedError

    def _ancillary(self) -> dict[str, str]:
        """Name and explain the parameters after the coefficients."""
        return {}

    def _nested_values(self) -> dict[str, float]:
        """Give the ancillary values at which the model becomes a simpler one that lacks them."""
        return {"shape": 1.0, "sigma": 1.0}

    def _ratios(self) -> dict[str, Ratio]:
        """Say which of "hazard" and "time" ratios exist. The first is shown in the summary."""
        return {}

    def _prepare(self, sample: Sample) -> Sample:
        """Check the design, and adapt it to the model. Not repeated when a result is loaded."""
        sample = check_with_constant(sample)
        if sample.rows.constant is None and sample.design is None:
            message = "`exog` has no constant, so the model has no intercept. See `add_constant`."
            warn(message, DataWarning)
            return replace(sample, doubts=[*sample.doubts, message])
        return sample

    def _doubts(self) -> list[Doubt]:
        """Say what is doubtful about this model on these data, whatever the estimates."""
        return []

    def _facts(self) -> list[tuple[str, str]]:
        """Add lines to the head of the summary. Called while the data are still there."""
        return []

    def _family(self) -> Family:
        """Return the law of one time, in the reported parametrisation."""
        raise ValueError(
            f"{type(self).__name__} has no baseline, since each set's own level cancels: it can "
            "predict which='linear' only. FrailtyPH and FrailtyAFT give survival curves."
        )

    def _prior(self, params: Array) -> Effects | None:
        """Return the law of a new cluster's effect, if the model has one."""
        return None

    def _posterior(self, params: Array) -> Effects:
        """Return the law of each cluster's effect given its data."""
        if self._accepts.bar != "random":
            raise ValueError(
                f"{type(self).__name__} has no cluster effect to condition on. FrailtyPH and "
                "FrailtyAFT have."
            )
        return self._likelihood.posterior(self._likelihood.space.working(params))

    def _curves(self, params: Array, new: NewData, effects: Effects | None) -> Any:
        """Return the survival curves of new rows."""
        eta, ancillary = new.linear(params[: len(new.exog)]), self._family_params(params)
        return Curves(self._family(), eta, ancillary, new.strata, effects, new.groups)

    def _family_params(self, params: Array) -> Array:
        """Pick out the parameters of ``_family``."""
        return params[len(self._sample.names) :][: len(self._family().positive)]

    @property
    def _link(self) -> Link:
        return LOG

    @property
    def _has_row_scores(self) -> bool:
        return self._accepts.bar != "random"

    def _rows_as_modelled(self) -> Rows:
        """Return the rows with the times that the likelihood saw, for residuals."""
        return self._sample.rows

    def _partial_likelihood(self, rows: Rows) -> PartialLikelihood:
        """Return the Cox model that has the same strata or matched sets."""
        rows = replace(rows, strata=rows.sets) if self._accepts.bar == "matched" else rows
        return PartialLikelihood(rows, RiskSets.of(rows), "efron")

    def _clusters_used(self) -> int | None:
        """Count the clusters that carry information, if not all of them do."""
        return None

    def _search(
        self, method: str, start: Array, subspace: Subspace, maxiter: int
    ) -> tuple[Array, int]:
        """Run a method other than Newton's. Return where it stops, and after how many steps."""
        return optimisers.search(self._likelihood, start, subspace, method, maxiter, self.nobs)

    # The likelihood on the reported scale

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    @property
    def _intercepts(self) -> list[int]:
        """The coefficients that only set a level."""
        constant = self._sample.rows.constant
        columns = [] if constant is None else np.flatnonzero(constant).tolist()
        by_stratum = all(self._sample.names[j].startswith("Intercept[") for j in columns)
        return columns if len(columns) == 1 or by_stratum else []

    def _require_data(self) -> Sample:
        if len(self._sample) == 0:
            raise ValueError("This needs the fitted rows, which `remove_data` has removed.")
        return self._sample

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._kernel(self._require_data().rows)

    def _as_params(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"Expected {len(names)} parameters: {', '.join(names)}.")
        return values

    @np.errstate(all="ignore")
    def _evaluate(self, params: Any) -> Evaluation:
        space, params = self._likelihood.space, self._as_params(params)
        if (params[space.positive] < 0).any():
            return Evaluation.impossible(space.size)
        value, gradient, hessian = self._likelihood.evaluate(space.working(params))
        slope = space.inverse
        return Evaluation(value, gradient @ slope, slope.T @ hessian @ slope)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at ``params``, given as they are reported."""
        value = self._evaluate(params).value
        return -np.inf if np.isnan(value) else float(value)

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood."""
        return self._evaluate(params).gradient

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of the log-likelihood."""
        return self._evaluate(params).hessian

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Return the gradient by independent unit: clusters in sorted order, or else rows."""
        space = self._likelihood.space
        with np.errstate(all="ignore"):
            scores = self._likelihood.scores(space.working(self._as_params(params)))
        return scores.T @ space.inverse

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "linear",
        times: Any = None,
        q: Any = 0.5,
    ) -> Array:
        """Predict at any ``params``, from a ready-made design. See the results' ``predict``."""
        request = prediction.Request.read(self, exog, False, which, times, q, False, {})
        params = self._as_params(params)
        return np.asarray(request.shaped(request.evaluate(self, params, self._prior(params))))

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool | None = None,
        tol: float = DEFAULT_TOL,
        disp: bool = False,
    ) -> SurvivalResultsWrapper:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : array_like or Series, optional
            A starting point on the reported scale. The default is nearly always enough.
        method : str
            "newton", or one of statsmodels' "bfgs", "lbfgs", "nm", "cg", "ncg", "powell",
            "basinhopping" and "minimize". These can stop short and call it success, so Newton's
            method checks their answer and finishes the job if need be.
        maxiter : int, optional
            The most iterations of each search; 100 by default.
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            "robust" is the sandwich over the model's independent units, with no small-sample
            factor. It is the default where the bar means robust errors, and with fractional
            weights. "cluster" sums over coarser groups.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column name, a Series or an array.
        use_t : bool, optional
            Use t and F distributions, on one degree of freedom fewer than there are clusters.
        tol : float
            The search stops when the Newton decrement ``g' I^-1 g`` is below this and the next
            step would move no row's predictor by more than 1000 times this.
        disp : bool
            Print how the search ended.

        Returns
        -------
        results
            Wrapped results; see ``summary()``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney)
        >>> round(model.fit().llf, 4)
        -332.1878
        """
        unconstrained = np.zeros((0, len(self.exog_names))), np.zeros(0)
        return self._fit(
            unconstrained, start_params, method, maxiter, cov_type, cov_kwds, use_t, tol, disp
        )

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> SurvivalResultsWrapper:
        """Estimate the parameters under linear constraints.

        Parameters
        ----------
        constraints : dict, str or tuple
            ``{"rx": 0}``, ``"rx = 0, shape = 1"``, ``"a = b"``, or (R, q) for ``R params = q``.
        start_params, **fit_kwds
            As in ``fit``.

        Returns
        -------
        results
            A fixed parameter has a standard error of zero, and does not count in the AIC.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney)
        >>> round(model.fit_constrained({"shape": 1}).llf, 4)
        -333.2481
        """
        return self._fit(self._read_constraints(constraints), start_params, **fit_kwds)

    def _read_constraints(self, constraints: Any) -> tuple[Array, Array]:
        return linear_constraints(constraints, self.exog_names)

    def _subspace(self, constraints: tuple[Array, Array]) -> Subspace:
        space = self._likelihood.space
        rows, values = constraints
        subspace = Subspace.whole(space.size).constrained(
            rows @ space.matrix, values, space.positive
        )
        for j in np.flatnonzero(space.positive & ~subspace.basis.any(axis=1)):
            if subspace.origin[j] < 0 or (subspace.origin[j] == 0 and j != space.variance):
                raise ValueError(f"`{self.exog_names[j]}` must be positive.")
        return subspace

    def _start(self, start_params: Any) -> Array:
        space = self._likelihood.space
        if start_params is None:
            return self._likelihood.start()
        start = space.working(self._as_params(start_params))
        if space.variance is not None and start[space.variance] == 0:
            start[space.variance] = self._likelihood.start()[space.variance]
        for j in np.flatnonzero(space.positive & ~(start > 0)):
            raise ValueError(f"The start of `{self.exog_names[j]}` must be positive.")
        return start

    def _maximise(self, constraints: tuple[Array, Array], start_params: Any = None) -> Optimum:
        """Refit quietly, for a test or an interval."""
        return maximise(self._likelihood, self._start(start_params), self._subspace(constraints))

    def _default_cov_type(self) -> str:
        return "robust" if self._likelihood_ignores_design() else "nonrobust"

    def _likelihood_ignores_design(self) -> bool:
        """Say whether clusters or sampling weights make the likelihood a working one only."""
        clustered = self._accepts.bar == "robust" and "groups" in self._sample.labels
        return clustered or has_fractional_weights(self._sample)

    def _fit(
        self,
        constraints: tuple[Array, Array],
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        tol: float = DEFAULT_TOL,
        disp: bool = False,
    ) -> SurvivalResultsWrapper:
        check_choice("method", method, ("newton", *self._own_methods, *optimisers.METHODS))
        cov_type = cov_type or self._default_cov_type()
        covariance.check_request(cov_type, cov_kwds or {})
        maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
        likelihood, subspace = self._likelihood, self._subspace(constraints)
        start = self._start(start_params)
        searched = 0
        if method != "newton":
            start, searched = self._search(method, start, subspace, maxiter)
        optimum = maximise(likelihood, start, subspace, maxiter, tol)
        if optimum.outcome != "converged" and start_params is not None and maxiter > 0:
            # A wild start can strand the search on a plateau, which looks like separation.
            fresh = maximise(likelihood, None, subspace, maxiter, tol)
            optimum = fresh if fresh.outcome in ("converged", "diverged") else optimum
        settings = {"optimizer": method, "maxiter": maxiter, "tol": tol}
        estimate = read_optimum(
            optimum,
            likelihood.space,
            self.exog_names,
            constraints,
            settings,
            self._separation_remedy,
        )
        estimate = replace(
            estimate,
            doubts=self._doubts() + estimate.doubts,
            iterations=estimate.iterations + searched,
        )
        if self._link.power and not estimate.converged:
            estimate = replace(
                estimate,
                doubts=estimate.doubts + edge_of_link(self._link, self._sample.rows, estimate),
            )
        errors = covariance.compute(self, estimate, cov_type, cov_kwds or {})
        for doubt in estimate.doubts + errors.doubts:
            doubt.issue()
        if disp:
            ending = "Converged" if estimate.converged else "Stopped without converging"
            print(f"{ending} after {estimate.iterations} iterations at llf = {estimate.llf:.6f}")
        return SurvivalResultsWrapper(self._results_class(self, estimate, errors, bool(use_t)))

    def _without_data(self: Model) -> Model:
        constructor: Any = type(self)
        return constructor(self._sample.emptied(), None, **self._options)

    def __reduce__(self) -> tuple[Any, ...]:
        return persistence.reduce_model(self)
