"""Building a model from a formula or from arrays, and checking its data and options."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from statsmodels.base.model import LikelihoodModel

from ..exceptions import DataWarning, warn
from ..formula.causes import Causes
from ..formula.expressions import caller_namespace, expand_dot
from ..formula.mask import Extra
from ..formula.rank import check_with_constant
from ..formula.reading import read_arrays, read_formula
from ..formula.sample import Sample
from ..formula.time_terms import check_time_terms
from .compat import UnavailableError, model_data
from .requirements import Accepts, check_choice, check_events, check_sample
from .saving import persistence

Model = TypeVar("Model", bound="ModelInput")
Terms = list[tuple[str, ...]]  # the factors of each term of a formula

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


class ModelInput(LikelihoodModel):
    """A model's rows, options and parameter names."""

    _accepts: Accepts
    #: The values that each option can take.
    _choices: ClassVar[dict[str, Collection[Any]]] = {}
    #: Arguments with a value per row, and whether those are labels. They go to ``rows.extras``.
    _per_row: ClassVar[dict[str, bool]] = {}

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
        given = dict.fromkeys(("upper", "entry", "strata", "offset", "weights", "weight_type"))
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
            sample = read_arrays(
                endog, exog, given, data.get("missing", "drop"), extras, self._causes(options)
            )
        if not sample.prepared:
            check_sample(sample, self._accepts, name)
            check_events(sample)
            sample = replace(self._prepare(sample), prepared=True)
            matched, partial = self._accepts.cluster_role == "matched", self._accepts.partial
            sample = check_time_terms(
                sample,
                matched,
                partial=partial,
                period=options.get("width"),
                censored=options.get("censored"),
            )
        self._sample = sample
        self.formula = sample.formula
        super().__init__(None)

    @classmethod
    def _reads_intercept(cls, options: dict[str, Any]) -> bool:
        """Say whether the formula's intercept is a column of this model."""
        return cls._accepts.intercept

    @classmethod
    def _whole_formula(cls, formula: str, options: dict[str, Any]) -> str:
        """Add any terms that an option gives, so that all are read from the same rows."""
        return formula

    def _options_with_terms(self, change: Callable[[Terms], Terms]) -> dict[str, Any]:
        """Return the options for a refit, with the same change to any terms that they give."""
        return self._options

    @classmethod
    def _causes(cls, options: Mapping[str, Any]) -> Causes | None:
        """Say how to read the status, if it is a cause."""
        return Causes(options.get("censored", 0)) if cls._accepts.causes else None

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
        names = self._sample.coefficient_names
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
        weight_type: str | None = None,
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
            with ``strata(a, b)`` and ``offset(x)``; ``.`` stands for the other columns, and
            ``x:strata(g)`` for an effect in each stratum. The model's class says what the bar
            means.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never modified.
        subset : array_like or str, optional
            A mask, labels of the index, or an expression such as ``"sex == 'f'"``.
        weights : str, Series or array_like, optional
            Case weights. Whole numbers act as repeated rows, and rows of weight zero are dropped.
        weight_type : {"frequency", "sampling"}, optional
            Whether the weights count repeated rows, or are inverse probabilities. Sampling weights
            make robust errors the default, and leave no AIC. By default whole numbers are taken
            for frequencies, and others for sampling weights. The constructor takes it too.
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
        formula = expand_dot(formula, data, [subset, weights, *(e.values for e in extras.values())])
        sample = read_formula(
            cls._whole_formula(formula, options),
            data,
            caller_namespace(eval_env, reference=1),
            subset=subset,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            extras=extras,
            intercept=cls._reads_intercept(options),
            causes=cls._causes(options),
            mixed=cls._accepts.random_terms,
        )
        named = {name: e.values for name, e in extras.items() if isinstance(e.values, str)}
        sample = replace(sample, formula=formula, extra_columns=named)
        constructor: Any = cls
        return constructor(sample, None, **options)

    def _prepare(self, sample: Sample) -> Sample:
        """Check the design, and adapt it to the model. Not repeated when a result is loaded."""
        sample = check_with_constant(sample)
        if sample.rows.constant is None and sample.design is None:
            message = "`exog` has no constant, so the model has no intercept. See `add_constant`."
            warn(message, DataWarning)
            return replace(sample, caveats=[*sample.caveats, message])
        return sample

    def _ancillary(self) -> dict[str, str]:
        """Name and explain the parameters after the coefficients."""
        return {}

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    def _require_data(self) -> Sample:
        if len(self._sample) == 0:
            raise UnavailableError("This needs the fitted rows, which `remove_data` has removed.")
        return self._sample

    def _with_sample(self: Model, sample: Sample, **options: Any) -> Model:
        constructor: Any = type(self)
        return constructor(sample, None, **self._options | options)

    def _for_refits(self: Model) -> Model:
        """Copy the model for worker processes, without its rows or its unpicklable formula."""
        return self._with_sample(replace(self._sample.emptied(), design=None))

    def __reduce__(self) -> tuple[Any, ...]:
        return persistence.reduced(type(self), self._options, self._sample)
