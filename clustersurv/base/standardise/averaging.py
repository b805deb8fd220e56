"""The average prediction under each value of a column, and each unit's influence on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array, chunks
from ...core.segments import sum_by
from ...exceptions import DataError
from ...formula.columns.table import listing, some_rows
from ...formula.columns.values import label_text
from ...formula.new_data import NewData
from ..covariance.units import Units, few_clusters_caveats
from ..estimate import Caveat
from ..prediction.averages import Averaging
from ..prediction.predictor import Predictor
from ..prediction.request import read_times
from ..record import FitRecord
from ..requirements import check_alpha, check_choice, has_fractional_weights
from .population import Population
from .standardized import QUANTITIES, Standardized

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Standardization:
    """A fit with the rows of a population, rebuilt under each value."""

    predictor: Predictor
    population: Population
    designs: list[NewData]
    which: str
    times: Array

    @classmethod
    def read(
        cls,
        predictor: Predictor,
        term: Any,
        values: Any,
        which: str,
        times: Any,
        data: Any,
        weights: Any,
    ) -> Standardization:
        """Check the arguments of ``standardize``, and build the rows."""
        check_choice("which", which, QUANTITIES)
        predictor.check_average("survival" if which == "risk" else which)
        sample = predictor.fit.require_data()
        times = read_times(times) if times is not None else np.zeros(0)
        if len(times) == 0:
            raise ValueError("`times` must hold at least one time.")
        try:
            population = Population.read(sample, term, values, data, weights)
        except DataError as error:
            if isinstance(values, str) and values in QUANTITIES and repr(values) in str(error):
                raise DataError(f"{error} Did you mean which={values!r}?") from None
            raise
        like = "incidence" if which in ("incidence", "time_lost") else "survival"
        designs = [
            predictor.request(
                population.under(j), True, like, times[:1], None, population.given
            ).new
            for j in range(len(population.values))
        ]
        usable = (data is None) | np.any([new.complete for new in designs], axis=0)
        if not usable.any():
            raise DataError("Every row of `data` has a missing value in a column of the formula.")
        for value, new in zip(population.values, designs, strict=True):
            if (lost := usable & ~new.complete).any():
                raise DataError(
                    f"With `{term}` = {listing([value])}, a term of the formula is missing in "
                    f"{some_rows(new.index, lost)}. Every value needs the same complete rows."
                )
        return cls(predictor, population, designs, which, times)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the estimates, (values, times), and the units' influences, by blocks of times."""
        fit, fitted = self.predictor.fit, self.population.fitted
        units = fit.covariance.units_of(fit.sample.rows.clusters)
        dfbeta, inflation = _dfbeta_and_inflation(fit)
        weights = self.population.weights[self.designs[0].complete]
        weights = weights / weights.sum()
        which = "survival" if self.which == "risk" else self.which
        size = max(len(units), len(weights)) * len(self.designs)
        for some in chunks(len(self.times), size, _CELLS_AT_ONCE):
            times = self.times[some]
            estimate = np.empty((len(self.designs), len(times)))
            influence = np.empty((*estimate.shape, dfbeta.shape[1]))
            for j, new in enumerate(self.designs):
                found = self.predictor.average(Averaging(new, weights, which, times, units, dfbeta))
                # Centring first keeps the average of equal predictions exact.
                deviations = found.by_row - found.by_row[:, :1]
                shift = deviations @ weights
                estimate[j], others = found.by_row[:, 0] + shift, found.baseline
                if fitted is not None:
                    terms = weights * (deviations - shift[:, None])
                    others = others + sum_by(units[fitted], terms, dfbeta.shape[1])
                influence[j] = found.gradient @ dfbeta + inflation * others
            influence[np.isnan(estimate)] = np.nan
            yield (1 - estimate, -influence) if self.which == "risk" else (estimate, influence)

    def result(self, alpha: float) -> Standardized:
        """Estimate, with a warning of whatever is doubtful."""
        check_alpha(alpha)
        fit, population, complete = self.predictor.fit, self.population, self.designs[0].complete
        with np.errstate(all="ignore"):
            parts = [(e, np.einsum("atg,btg->abt", psi, psi)) for e, psi in self.blocks()]
        estimate, covariance = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        units = Units.read(fit.sample, {})
        if fit.covariance.groups is not None:
            units = Units(fit.sample, "groups", fit.covariance.groups)
        caveats = population.caveats + self._undefined_caveats(estimate)
        if not complete.all():
            rows = some_rows(population.frame.index, ~complete)
            caveats.append(Caveat("data", f"The average leaves out {rows}, for missing values."))
        if fit.covariance.df is None:
            what = "the errors of standardized estimates may be too small"
            caveats += few_clusters_caveats(what, units.count, units.effective, units.name)
        if not fit.estimate.converged:
            message = "The fit has no finite maximum, so do not trust these estimates or limits."
            caveats.append(Caveat("convergence", message))
        for caveat in caveats:
            caveat.issue()
        source = "fitted rows" if population.fitted is not None else "given rows, taken as fixed"
        how = "sandwich" if fit.covariance.df is None else fit.covariance.kind.replace("_", "-")
        facts = [
            ("Model", type(fit.model).__name__),
            ("Formula", str(fit.sample.formula)),
            ("Averaged over", f"{complete.sum()} {source}" + ", weighted" * self._is_weighted),
            ("Standard errors", f"{how}, over {units.count} {units.name}"),
        ]
        if fit.model._accepts.causes:
            facts.insert(2, ("Cause", self._cause))
        notes = dict.fromkeys(caveat.message for caveat in caveats + fit.caveats)
        return Standardized(
            population.labels,
            self.which,
            self.times,
            estimate,
            covariance,
            self._df(),
            alpha,
            facts,
            list(notes),
            fit.sample,
        )

    @property
    def _is_weighted(self) -> bool:
        return bool(np.ptp(self.population.weights) > 0)

    @property
    def _cause(self) -> str:
        fit, code = self.predictor.fit, self.predictor.cause
        if code is None:
            return label_text(fit.model._options.get("cause", "any"))
        return label_text(fit.sample.labels["cause"][code - 1])

    def _df(self) -> float | None:
        """Return the fewest degrees of freedom of a coefficient whose column the term moves."""
        fit = self.predictor.fit
        if not fit.use_t:
            return None
        assert fit.sample.design is not None
        design, term = fit.sample.design, self.population.term
        codes = {code for code, f in design.factors.items() if term in f.expression.columns}
        terms = [t for t in design.terms if any(codes & set(s.factors) for s in t.subterms)]
        names = {p + name for p in fit.sample.prefixes for t in terms for name in t.columns}
        moved = np.array([name in names for name in fit.names]) & ~fit.estimate.fixed
        return float(fit.df_of(np.eye(len(moved))[moved]).min()) if moved.any() else fit.df

    def _undefined_caveats(self, estimate: Array) -> list[Caveat]:
        """Say which values have no estimate at some times, and when their curves end."""
        sample, messages = self.predictor.fit.sample, dict[str, list[Any]]()
        ends = np.zeros(sample.n_strata)
        np.maximum.at(ends, sample.rows.stratum_codes, sample.rows.time)
        for value, new, row in zip(self.population.values, self.designs, estimate, strict=True):
            if np.isnan(row).any():
                strata = np.zeros(1, np.intp) if new.strata is None else np.unique(new.strata)
                first, why = strata[ends[strata].argmin()], "the model gives some rows no curve"
                if self.times[np.isnan(row)].min() > ends[first]:
                    label = sample.labels["strata"][first] if new.strata is not None else None
                    where = "" if label is None else f" in stratum {label_text(label)}"
                    why = f"follow-up{where} ends at {ends[first]:g}"
                times = ", ".join(f"{time:g}" for time in self.times[np.isnan(row)][:5])
                more = " and others" * int(np.isnan(row).sum() > 5)
                messages.setdefault(f"is NaN at time {times}{more}: {why}.", []).append(value)
        return [
            Caveat("data", f"The estimate for `{self.population.term}` = {listing(values)} {text}")
            for text, values in messages.items()
        ]


def _dfbeta_and_inflation(fit: FitRecord) -> tuple[Array, Array | float]:
    """Return the units' dfbeta whatever the covariance, and the factor on other influences."""
    if not fit.traits.has_scores and fit.covariance.dfbeta is None:
        raise ValueError(
            f"`standardize` needs each cluster's influence, which this {type(fit.model).__name__} "
            "fit lacks. Fit it with cov_type='jackknife'."
        )
    if (dfbeta := fit.dfbeta()) is not None:
        return dfbeta, fit.inflation()
    rows = fit.sample.rows
    # Model-based errors count whole weights as repeated rows, and so must these.
    repeats = rows.groups is None and not has_fractional_weights(fit.sample)
    scale = 1 / np.sqrt(rows.case_weights) if repeats else 1.0
    return fit.model._influence(fit.estimate) * scale, scale
