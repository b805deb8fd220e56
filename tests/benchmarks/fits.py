"""How each library is called.

A fit takes the data frame and the covariates' names, and does everything up to standard errors.
It imports its library itself, so that no process loads one that it is not timing.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

# Estimate and standard error by parameter, with clustersurv's names and on its scales.
# A peer that computes no standard error gives None for it.
Estimates = dict[str, tuple[float, float | None]]
Fit = Callable[[pd.DataFrame, list[str]], Estimates]
# Where the absolute effects are wanted.
TIMES = np.linspace(0.25, 2.5, 10)


def estimates(names: Iterable[str], params: Iterable[float], bse: Iterable[float]) -> Estimates:
    return {name: (float(b), float(se)) for name, b, se in zip(names, params, bse, strict=True)}


def ours(model: str, template: str = "time + status ~ {} | g", fit=None, **options) -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        import clustersurv as cs

        # The first covariate alternates within pairs, and so serves as the member.
        terms = [name for name in covariates if name != options.get("member")]
        built = getattr(cs, model).from_formula(template.format(" + ".join(terms)), data, **options)
        res = built.fit(**(fit or {}))
        if not res.converged:
            raise RuntimeError("the fit did not converge")
        return estimates(
            res.params.index.str.replace(r"\[T\..*", "", regex=True), res.params, res.bse
        )

    return run


def our_kinship_cox(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    relatedness = {"id": 2 * cs.kinship(data["id"], data["father"], data["mother"])}
    return ours("MixedCox", "time + status ~ {} | id", relatedness=relatedness)(data, covariates)


def our_incidence(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    table = cs.cumulative_incidence(f"time + cause ~ {covariates[0]} | g", data).table
    table = table[table["cause"].to_numpy() == 1]
    return estimates(["last incidence"], table["incidence"].iloc[-1:], table["se"].iloc[-1:])


def our_mean_count(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    table = cs.mean_count(f"Surv(start, stop, cause) ~ {covariates[0]} | g", data).table
    return estimates(["last mean"], table["mean"].iloc[-1:], table["se"].iloc[-1:])


def our_gray_test(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    test = cs.gray_test(f"time + cause ~ {covariates[0]}", data)
    return estimates(["z"], [test.statistic**0.5], [1.0])


def _last_contrast(table: pd.DataFrame) -> Estimates:
    last = table.iloc[-1:]
    return estimates(["last difference"], last["estimate"], last["std_error"])


def our_standardize(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    res = cs.CoxPH.from_formula(f"time + status ~ {' + '.join(covariates)} | g", data).fit()
    return _last_contrast(res.standardize(covariates[0], which="rmst", times=TIMES).contrast())


def our_validate(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    res = cs.CoxPH.from_formula(f"time + status ~ {' + '.join(covariates)} | g", data).fit()
    table = cs.validate(res, times=TIMES[1::3]).table.drop_duplicates("measure")
    return estimates(table["measure"], table["estimate"], table["se"])


def our_curve_contrast(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    formula = f"time + status ~ {covariates[0]} | g"
    return _last_contrast(cs.curve_contrast(formula, data, times=TIMES))


def our_pseudo_values(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    import clustersurv as cs

    last = cs.pseudo_values("time + status ~ 1", data, times=TIMES).iloc[:, -1]
    return estimates(["last mean"], [last.mean()], [last.sem()])


def _design(data: pd.DataFrame, covariates: list[str]) -> np.ndarray:
    """Code text as a user of a library without formulas would."""
    columns = data[covariates]
    if all(dtype.kind == "f" for dtype in columns.dtypes):
        return columns.to_numpy()
    coded = [pd.get_dummies(columns[[name]], drop_first=True) for name in covariates]
    return pd.concat(coded, axis=1).to_numpy(float)


def _surpyval(model: str, data: pd.DataFrame, covariates: list[str], **options):
    import surpyval

    time, censored = data["time"].to_numpy(), 1 - data["status"].to_numpy()
    return getattr(surpyval, model).fit(time, Z=_design(data, covariates), c=censored, **options)


def surpyval_frailty_ph(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    res = _surpyval("WeibullFrailty", data, covariates, groups=data["g"].to_numpy())
    # Its first parameter is a Weibull scale where we have an intercept, and is not compared.
    return estimates(["shape", *covariates, "theta"], res.params[1:], res.standard_errors()[1:])


def surpyval_frailty_cox(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    res = _surpyval("CoxFrailty", data, covariates, groups=data["g"].to_numpy())
    # The errors of its coefficients take theta as known, and ours do not.
    found = {name: (float(b), None) for name, b in zip(covariates, res.params[:-1], strict=True)}
    return found | estimates(["theta"], res.params[-1:], res.standard_errors()[-1:])


def surpyval_cox(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    res = _surpyval("CoxPH", data, covariates, tie_method="efron")
    return estimates(covariates, res.params, res.standard_errors())


def surpyval_aft(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    res = _surpyval("WeibullAFT", data, covariates)
    # Its signs are the opposite of ours.
    return estimates(covariates, -res.params[2:], res.standard_errors()[2:])


def surpyval_buckley_james(data: pd.DataFrame, covariates: list[str]) -> Estimates:
    res = _surpyval("BuckleyJames", data, covariates)
    # It has no errors without a bootstrap.
    return {name: (-float(b), None) for name, b in zip(covariates, res.params, strict=True)}


def rust_cox(extra: str = "") -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        import survival

        formula = f"Surv(time, status) ~ {' + '.join(covariates)}{extra}"
        res = survival.coxph(formula, data, ties="efron")
        return estimates(covariates, survival.coef(res), np.sqrt(np.diag(survival.vcov(res))))

    return run


def rust_aft(response: str) -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        import survival

        # It wants a missing lower end, not zero, for a left-censored row.
        data = data.assign(lower=data["lower"].where(data["lower"] > 0))
        res = survival.survreg(f"{response} ~ {' + '.join(covariates)}", data, dist="weibull")
        names = ["Intercept", *covariates]
        bse = np.sqrt(np.diag(survival.vcov(res)))
        return estimates(names, survival.coef(res)[: len(names)], bse[: len(names)])

    return run


def statsmodels_cox(strata: str | None = None) -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        from statsmodels.duration.hazard_regression import PHReg

        time, status = data["time"].to_numpy(), data["status"].to_numpy()
        codes = None if strata is None else data[strata].to_numpy()
        res = PHReg(time, _design(data, covariates), status, strata=codes, ties="efron").fit()
        return estimates(covariates, res.params, res.bse)

    return run


def lifelines_cox(**roles: str) -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        from lifelines import CoxPHFitter

        used = data[["time", "status", *covariates, *roles.values()]]
        res = CoxPHFitter().fit(used, "time", "status", **roles)
        return estimates(covariates, res.params_[covariates], res.standard_errors_[covariates])

    return run


def lifelines_aft(intervals: bool = False) -> Fit:
    def run(data: pd.DataFrame, covariates: list[str]) -> Estimates:
        from lifelines import WeibullAFTFitter

        res, names = WeibullAFTFitter(), ["Intercept", *covariates]
        if intervals:
            # It takes no zero as a lower end.
            ends = {"lower": data["lower"].clip(lower=1e-20), "upper": data["upper"].fillna(np.inf)}
            res.fit_interval_censoring(data[covariates].assign(**ends), "lower", "upper")
        else:
            res.fit(data[["time", "status", *covariates]], "time", "status")
        params, bse = res.params_["lambda_"], res.standard_errors_["lambda_"]
        return estimates(names, params[names], bse[names])

    return run


@dataclass(frozen=True)
class RFit:
    """An R call on the frame `d`, with {} for the covariates. R times it, and the data's
    reading is not counted.
    """

    call: str
    intercept: bool = False
    # Whether its standard errors mean the same as ours.
    errors: bool = True
    package: str = "survival"
    # R expressions of `fit` for the estimates and their errors, and our names for them.
    estimates: str = "coef(fit)"
    bse: str = "sqrt(diag(as.matrix(vcov(fit))))"
    names: tuple[str, ...] = ()
