"""Models built from data that are already read, for procedures that fit many of them."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ...core.arrays import Array
from ...exceptions import DataError, FormulaError, collect_warnings
from ...formula.columns.table import Table
from ...formula.expressions import find_column
from ...formula.parse import parse
from ...formula.reading import read_formula
from ...formula.sample import Sample
from ..construction import Terms
from ..record import FitRecord
from ..specification import Specification

Model = TypeVar("Model", bound=Specification)


def default_model(
    model_class: type[Model], by_intercept: Mapping[bool, Sample], **options: Any
) -> Model:
    """Build a model with default options, given the sample with an intercept and without."""
    return cast(Any, model_class)(by_intercept[model_class._accepts.intercept], None, **options)


def release_likelihood(fit: FitRecord) -> None:
    """Free the likelihood's copy of the rows. It is built again if it is needed."""
    fit.model.__dict__.pop("_likelihood", None)


class Submodels(Generic[Model]):
    """Models with fewer terms than ``full``, and the same rows and options.

    The other arguments are those that ``from_formula`` was given for ``full``.
    """

    def __init__(
        self, full: Model, data: Any, namespace: Any, weights: Any, options: Mapping[str, Any]
    ) -> None:
        self.sample, self.traits = full._sample, full._traits()
        self.default_cov_type = full._default_cov_type()
        self.is_pseudo_likelihood = full._likelihood_ignores_design()
        used = np.zeros(len(self.sample.source or ()), dtype=bool)
        used[self.sample.positions] = True
        self._full, self._arguments = full, (data, namespace)
        self._reading: dict[str, Any] = {"subset": used, "weights": weights}
        self._reading["weight_type"] = self.sample.weight_type
        self._reading["extras"] = full._extras(dict(options))
        self._reading["causes"] = full._causes(full._options)
        self._reading["mixed"] = full._accepts.random_terms
        self._reading["intercept"] = full._reads_intercept(full._options)

    def model(self, formula: str) -> Model:
        """Build the model of this formula, without the warnings that the full one has given."""
        full = self.sample
        with collect_warnings():
            whole = self._full._whole_formula(formula, self._full._options)
            sample = read_formula(whole, *self._arguments, **self._reading)
            sample = replace(
                sample, formula=formula, extra_columns=full.extra_columns, dropped=full.dropped
            )
            return cast(Any, type(self._full))(sample, None, **self._full._options)

    def has_constant(self, formula: str) -> bool:
        """Say whether the columns of this formula's model span a constant."""
        return self.model(formula)._sample.rows.constant is not None


class Refits:
    """Fits with other terms than ``fit``, and its rows, weights, options and kind of covariance.

    ``namespace`` has the caller's variables, for a response that uses some.
    """

    def __init__(
        self, fit: FitRecord, namespace: Mapping[str, Any], fit_kwds: Mapping[str, Any], who: str
    ) -> None:
        sample, source = fit.sample, fit.sample.source
        if sample.design is None:
            raise ValueError(
                f"{who} adds terms to the formula. Build the model with "
                f"{type(fit.model).__name__}.from_formula."
            )
        if source is None:
            raise ValueError(
                f"{who} refits with other columns of the data, which a result lacks after loading "
                "or `remove_data`. Fit the model again."
            )
        self.fit, self.design, self._fit_kwds = fit, sample.design, fit_kwds
        self._frame = source.frame(sample.positions)
        self.table = Table(self._frame)
        groupings = [e for own in self.design.groupings.values() for e in own]
        expressions = self.design.expressions() + self.design.cluster + groupings
        for name in (n for e in expressions for n in e.columns if find_column(n, source) is None):
            raise DataError(f"{who} needs `{name}` as a column of the data. Add it, and fit again.")
        variables = {name: value for e in expressions for name, value in e.variables.items()}
        self._namespace = ChainMap(variables, cast(Any, namespace))
        self._check_rows(who)

    def uses_only(self, term: Sequence[str], *columns: str) -> bool:
        """Say whether a term of the fit is a function of these columns alone."""
        return all(set(self.design.factors[c].expression.columns) <= set(columns) for c in term)

    def _check_rows(self, who: str) -> None:
        """Refuse if the formula no longer gives the fitted response."""
        try:
            with collect_warnings():
                again = self._model(lambda terms: terms, None)._sample.rows
        except FormulaError:
            again = None
        rows = self.fit.sample.rows
        parts = ("time", "status", "entry", "upper", "cause", "weights")
        if again is None or not all(
            np.array_equal(getattr(rows, part), getattr(again, part)) for part in parts
        ):
            raise DataError(
                f"{who} cannot read the fitted response again, as when a variable in it has "
                "changed. Make the time and the status columns of the data, and fit again."
            )

    def _model(self, change: Callable[[Terms], Terms], subset: Array | None) -> Any:
        model, sample = self.fit.model, self.fit.sample
        parsed, extras = parse(str(sample.formula)), dict[str, Any](sample.extra_columns)
        for name, is_label in model._per_row.items():
            if name not in extras and name in (sample.labels if is_label else sample.rows.extras):
                values = sample.rows.extras[name]
                extras[name] = sample.labels[name].take(values).array if is_label else values
        return type(model).from_formula(
            parsed.with_terms(change(list(parsed.terms))),
            self._frame,
            subset,
            weights=sample.rows.weights,
            weight_type=sample.weight_type,
            eval_env=self._namespace,
            **model._options_with_terms(change) | extras,
        )

    def results(self, change: Callable[[Terms], Terms], subset: Array) -> Any:
        """Fit with the terms that ``change`` makes of the formula's, to a mask of the rows."""
        fit, model = self.fit, self._model(change, subset)
        arguments = {name: fit.estimate.settings.get(name) for name in ("maxiter", "tol")}
        arguments |= self._fit_kwds
        if arguments.setdefault("cov_type", fit.covariance.kind) == fit.covariance.kind:
            arguments["cov_kwds"] = fit.cov_kwds_for_refit() | dict(arguments.get("cov_kwds") or {})
            arguments.setdefault("use_t", fit.use_t)
        rows, values = (
            part[len(model._own_constraints()[1]) :] for part in fit.estimate.constraints
        )
        if len(values) == 0:
            return model.fit(**arguments)
        placed = np.zeros((len(values), len(model.exog_names)))
        for j in np.flatnonzero(rows.any(axis=0)).tolist():
            if fit.names[j] not in model.exog_names or j in fit.model._intercepts:
                raise DataError(f"It changes `{fit.names[j]}`, which the fit constrains.")
            placed[:, model.exog_names.index(fit.names[j])] = rows[:, j]
        return model.fit_constrained((placed, values), **arguments)
