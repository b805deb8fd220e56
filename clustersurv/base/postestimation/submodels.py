"""Models built from data that are already read, for procedures that fit many of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ...exceptions import collect_warnings
from ...formula.reading import read_formula
from ...formula.sample import Sample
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
