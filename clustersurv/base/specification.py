"""What a model is: its data, its options, and the hooks that each model fills in."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..core.arrays import Array
from ..core.cox.partial import PartialLikelihood
from ..core.cox.varying_curves import VaryingCurves
from ..core.effects import EffectDistribution
from ..core.optimise.likelihood import Likelihood
from ..core.parametric.curves import Curves
from ..core.parametric.family import Family
from ..core.parametric.links import LOG, Link
from ..core.risk_sets import RiskSets
from ..core.rows import Rows
from ..exceptions import DataWarning, warn
from ..formula.expressions import caller_namespace
from ..formula.mask import Extra
from ..formula.new_data import NewData
from ..formula.rank import check_with_constant
from ..formula.reading import read_arrays, read_formula
from ..formula.sample import Sample
from ..formula.time_terms import check_time_terms
from .compat import UnavailableError, model_data
from .estimate import (
    Caveat,
    Covariance,
    Estimate,
    Solution,
)
from .requirements import (
    Accepts,
    check_choice,
    check_events,
    check_sample,
)
from .results.results import SurvivalResults
from .saving import persistence

Model = TypeVar("Model", bound="Specification")

#: Keywords of the array form, of statsmodels' PHReg and of R, and what a formula has instead.
_IN_THE_FORMULA = {
    "status": "time + status ~ x",
    "groups": "time + status ~ x | cluster",
    "cluster": "time + status ~ x | cluster",
    "entry": "Surv(entry, time, status) ~ x",
    "upper": "Interval(lower, upper) ~ x",
    "strata": "time + status ~ x + strata(centre)",
    "offset": "time + status ~ x + offset(o)",
}


class Ratio(NamedTuple):
    """How a coefficient gives the log of a ratio: ``sign * coefficient / divisor``."""

    sign: int
    divisor: str | None = None  # the name of an ancillary parameter


class Specification(LikelihoodModel):
    """A model's data and options, and the methods by which it says what it is."""

    _accepts: ClassVar[Accepts]
    _choices: ClassVar[dict[str, Collection[Any]]] = {}
    _results_class: ClassVar[type[SurvivalResults]] = SurvivalResults
    #: Arguments with a value per row, and whether those are labels. They go to ``rows.extras``.
    _per_row: ClassVar[dict[str, bool]] = {}
    #: Values of ``fit(method=...)`` that the model implements in ``_search``.
    _own_methods: ClassVar[tuple[str, ...]] = ()
    _separation_remedy: ClassVar[str] = "Merging levels or removing the term also cures it."
    #: What ``llf`` is. Only fits with the same kind can be compared.
    _likelihood_kind = "log-likelihood"

    #: If false, the model solves estimating equations in ``_solve``, and has no kernel.
    _has_likelihood = True
    #: The values of ``cov_type``. Any but these four are the model's ``_own_covariance``.
    _cov_types: tuple[str, ...] = ("nonrobust", "robust", "cluster", "bootstrap")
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
        data = dict(data)
        extras = self._extras(data)
        for keyword, value in {"status": status, "groups": groups, **data}.items():
            if isinstance(endog, Sample) and keyword in _IN_THE_FORMULA and value is not None:
                raise TypeError(
                    f"from_formula does not take `{keyword}=`. Write it in the formula, as in "
                    f"`{_IN_THE_FORMULA[keyword]}`."
                )
        for keyword in data:
            if isinstance(endog, Sample) or keyword not in (*given, "missing"):
                raise TypeError(
                    f"{name} got an unexpected keyword argument {keyword!r}. Its options are: "
                    f"{', '.join([*self._per_row, *options]) or 'none'}."
                )
        for option, choices in self._choices.items():
            check_choice(option, options[option], choices)
        self._options = options
        if isinstance(endog, Sample):
            sample = endog
        else:
            given |= {"status": status, "groups": groups, **data}
            sample = read_arrays(endog, exog, given, data.get("missing", "drop"), extras)
        if not sample.prepared:
            check_sample(sample, self._accepts, name)
            check_events(sample)
            sample = replace(self._prepare(sample), prepared=True)
            how = "" if self._accepts.entry else " in CoxPH, MatchedCox or FrailtyCox"
            if options.get("truncation", "riskset") != "riskset":
                how = " and `truncation='riskset'`"
            sample = check_time_terms(sample, self._accepts.cluster_role == "matched", how)
        self._sample = sample
        self.formula = sample.formula
        super().__init__(None)

    @classmethod
    def _reads_intercept(cls, options: dict[str, Any]) -> bool:
        """Say whether the formula's intercept is a column of this model."""
        return cls._accepts.intercept

    @classmethod
    def _extras(cls, arguments: dict[str, Any]) -> dict[str, Extra]:
        """Take the model's own per-row arguments out of a dict."""
        return {
            name: Extra(arguments.pop(name, None), is_label)
            for name, is_label in cls._per_row.items()
        }

    def _get_init_kwds(self) -> dict[str, Any]:
        raise UnavailableError(
            "statsmodels' Mediation, and any tool that rebuilds a model from `endog` and `exog`, "
            f"cannot use {type(self).__name__}: it would lose the censoring and the clusters."
        )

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
        extras = cls._extras(options)
        sample = read_formula(
            formula,
            data,
            caller_namespace(eval_env, reference=1),
            subset=subset,
            weights=weights,
            missing=missing,
            extras=extras,
            intercept=cls._reads_intercept(options),
        )
        named = {name: e.values for name, e in extras.items() if isinstance(e.values, str)}
        sample = replace(sample, extra_columns=named)
        constructor: Any = cls
        return constructor(sample, None, **options)

    # What a model supplies

    def _kernel(self, rows: Rows) -> Likelihood:
        """Build the likelihood of these rows."""
        raise NotImplementedError

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        """Solve the estimating equations on these rows, with the model's own defaults for None."""
        raise NotImplementedError

    def _own_covariance(self, estimate: Estimate, cov_type: str) -> Covariance:
        """Compute a covariance that only this model has."""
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

    def _embed(self, other: Specification, params: Array, matrix: Array, shift: Array) -> None:
        """Complete ``matrix @ params + shift``, our parameters for a fit of a simpler model."""

    def _ratios(self) -> dict[str, Ratio]:
        """Say which of "hazard" and "time" ratios exist. The first is shown in the summary."""
        return {}

    def _prepare(self, sample: Sample) -> Sample:
        """Check the design, and adapt it to the model. Not repeated when a result is loaded."""
        sample = check_with_constant(sample)
        if sample.rows.constant is None and sample.design is None:
            message = "`exog` has no constant, so the model has no intercept. See `add_constant`."
            warn(message, DataWarning)
            return replace(sample, caveats=[*sample.caveats, message])
        return sample

    def _caveats(self) -> list[Caveat]:
        """Say what is doubtful about this model on these data, whatever the estimates."""
        return []

    def _covariance_caveats(self, estimate: Estimate, cov_type: str) -> list[Caveat]:
        """Say what is doubtful about errors of this type at this estimate."""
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

    def _prior(self, params: Array) -> EffectDistribution | None:
        """Return the law of a new cluster's effect, if the model has one."""
        return None

    def _posterior(self, params: Array) -> EffectDistribution:
        """Return the law of each cluster's effect given its data."""
        self._require_effects()
        return self._likelihood.posterior(self._likelihood.space.working(params))

    def _curves(self, params: Array, new: NewData, effects: EffectDistribution | None) -> Any:
        """Return the survival curves of new rows."""
        cells = new if new.path is None else new.path.with_offset(new.offset)
        eta, ancillary = cells.linear(params[: len(new.exog)]), self._family_params(params)
        parts = self._family(), eta, ancillary, cells.strata, effects, new.groups
        return Curves(*parts) if new.path is None else VaryingCurves(*parts, new.path.ends)

    def _family_params(self, params: Array) -> Array:
        """Pick out the parameters of ``_family``."""
        return params[len(self._sample.names) :][: len(self._family().positive)]

    @property
    def _link(self) -> Link:
        return LOG

    @property
    def _is_penalised(self) -> bool:
        """Whether the likelihood has a penalty that changes with the number of coefficients."""
        return False

    def _penalty(self, params: Array) -> float:
        """Return the penalty's part of ``loglike``. A fit keeps it in ``details["penalty"]``."""
        return 0.0

    @property
    def _has_row_scores(self) -> bool:
        return self._has_likelihood and self._accepts.cluster_role in ("robust", "matched")

    def _expected_events(self, params: Array) -> Array | None:
        """Return each row's expected events, if they do not come from predicted curves."""
        if not self._has_likelihood:
            return None
        return self._likelihood.expected_events(self._likelihood.space.working(params))

    def _rows_as_modelled(self) -> Rows:
        """Return the rows with the times that the likelihood saw, for residuals."""
        return self._sample.rows

    def _partial_likelihood(self, rows: Rows) -> PartialLikelihood:
        """Return the Cox model that has the same strata or matched sets."""
        rows = replace(rows, strata=rows.sets) if self._accepts.cluster_role == "matched" else rows
        return PartialLikelihood(rows, RiskSets.of(rows), "efron")

    def _clusters_used(self) -> int | None:
        """Count the clusters that carry information, if not all of them do."""
        return None

    # Shared by all models

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    @property
    def _contrast_level(self) -> str:
        """Which rows an effect compares."""
        if self._accepts.cluster_role in ("matched", "random"):
            return "within clusters"
        return "within strata" if "strata" in self._sample.labels else "overall"

    @property
    def _intercepts(self) -> list[int]:
        """The coefficients that only set a level."""
        constant = self._sample.rows.constant
        columns = [] if constant is None else np.flatnonzero(constant).tolist()
        expected = 2 if self._sample.by_member else 1
        return columns if len(columns) == expected or self._sample.has_stratum_intercepts else []

    def _require_data(self) -> Sample:
        if len(self._sample) == 0:
            raise UnavailableError("This needs the fitted rows, which `remove_data` has removed.")
        return self._sample

    def _require_effects(self) -> None:
        if self._accepts.cluster_role != "random":
            raise ValueError(
                f"{type(self).__name__} has no cluster effect to condition on. FrailtyCox, "
                "FrailtyPH and FrailtyAFT have."
            )

    def _require_likelihood(self) -> None:
        if not self._has_likelihood:
            raise UnavailableError(
                f"This {type(self).__name__} solves estimating equations, and has no likelihood: "
                "so no llf, AIC, profile, constrained fit, or likelihood-ratio or score test. Use "
                "wald_test and conf_int()."
            )

    @cached_property
    def _likelihood(self) -> Likelihood:
        self._require_likelihood()
        return self._kernel(self._require_data().rows)

    def _with_sample(self: Model, sample: Sample) -> Model:
        constructor: Any = type(self)
        return constructor(sample, None, **self._options)

    def __reduce__(self) -> tuple[Any, ...]:
        return persistence.reduce_model(self)
