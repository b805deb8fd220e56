"""Every public call that takes data, and the data in three shapes, for `scale.py`."""

import pickle
import warnings

import numpy as np

import clustersurv as cs
from benchmarks.workloads import Histories, Workload

#: The rows of a cluster and of a stratum, given the number of rows. No strata means one.
SHAPES = {
    "tiny clusters": lambda n: (2, None),
    "huge clusters": lambda n: (n // 5, None),
    "many strata": lambda n: (4, 20),
}
_X, _TIMES = "x0 + x1 + x2", "times=[0.5, 1]"
#: What the calls need, and whose time is not counted. `{s}` is the term for any strata.
INPUTS = {
    "plain": f"'time + status ~ {_X}{{s}} | g'",
    "no_strata": f"'time + status ~ {_X} | g'",
    "groups": "'time + status ~ x0{s} | g'",
    "causes": f"'time + cause ~ {_X}{{s}} | g'",
    "cause_groups": "'time + cause ~ x0{s} | g'",
    "visits": f"'Interval(lower, upper) ~ {_X}{{s}} | g'",
    "spells": f"'Surv(start, stop, status) ~ {_X}{{s}} | g'",
    "ended": f"'Surv(start, stop, cause) ~ {_X}{{s}} | g'",
    "slopes": f"'time + status ~ {_X}{{s}} + (1 + x0 || g)'",
    "pairs": "d.assign(g=d.pair)",
    "cox": "cs.CoxPH.from_formula(plain, d).fit()",
    "curved": "cs.CoxPH.from_formula(plain.replace('x1', 'bs(x1, df=4)'), d).fit()",
    "model_cox": "cs.CoxPH.from_formula(plain, d).fit(cov_type='nonrobust')",
    "few_cox": "cs.CoxPH.from_formula(plain, d).fit(cov_type='small_sample')",
    "spell_cox": "cs.CoxPH.from_formula(spells, h).fit()",
    "frailty_cox": "cs.FrailtyCox.from_formula(plain, d).fit()",
    "frailty": "cs.FrailtyPH.from_formula(no_strata, d).fit()",
    "aft": "cs.FrailtyAFT.from_formula(no_strata, d).fit()",
    "mixed": "cs.MixedCox.from_formula(plain, d).fit()",
    "fine_gray": "cs.FineGray.from_formula(causes, d, cause=1).fit()",
    "specific": "cs.CauseSpecificCox.from_formula(causes, d).fit()",
    "means": "cs.ProportionalMeans.from_formula(ended, h, subject='id').fit()",
    "joint": "cs.JointFrailty.from_formula(ended.replace('| g', '| id'), h).fit()",
    "interval": "cs.IntervalCox.from_formula(visits, d).fit()",
    "curve": "cs.kaplan_meier(groups, d)",
    "incidence": "cs.cumulative_incidence(cause_groups, d)",
}
_FITS = {
    "plain": "CoxPH MatchedCox FrailtyCox MixedCox",
    "no_strata": "MatchedPH FrailtyPH FrailtyAFT ParametricPH ParametricAFT SurvivalGEE MixedAFT",
    "causes": "CauseSpecificCox",
    "visits": "IntervalCox",
    "slopes": "MixedCox MixedPH",
}
_AFTER_A_FIT = [
    f"predict(which='survival', {_TIMES})",
    f"get_prediction(which='survival', {_TIMES}).conf_int()",
    "predict(which='quantile', q=0.3)",
    "get_prediction(which='quantile', q=0.3).conf_int()",
    "predict(which='rmst', times=1)",
    "get_prediction(which='rmst', times=1).conf_int()",
    f"standardize('x0', {_TIMES}).contrast()",
    "standardize('x0', which='rmst', times=1).contrast()",
    "residuals('martingale')",
    "residuals('dfbeta')",
    "test_ph()",
    "concordance()",
    "baseline()",
    "simulate(seed=1)",
    "summary().as_text()",
]
_AFTER_CAUSES = [
    f"predict(which='incidence', cause=1, {_TIMES})",
    f"get_prediction(which='incidence', cause=1, {_TIMES}).conf_int()",
    f"standardize('x0', which='incidence', cause=1, {_TIMES}).contrast()",
    "test_ph()",
    "residuals('dfbeta')",
]
_GRAPHICS = ["cox_snell(cox)", "schoenfeld(cox, 'x0')", "forest(cox)"]
CALLS = [
    *(f"cs.{m}.from_formula({f}, d).fit()" for f, own in _FITS.items() for m in own.split()),
    "cs.LogisticExponential.from_formula(no_strata, d, width=0.1).fit()",
    "cs.BuckleyJames.from_formula(no_strata, d).fit(cov_kwds={'n_boot': 5})",
    "cs.MatchedAFT.from_formula(no_strata, pairs).fit()",
    "cs.BivariateAFT.from_formula('time + status ~ x1 | g', pairs, member='x0').fit()",
    "cs.BivariateBuckleyJames.from_formula('time + status ~ x1 | g', pairs, member='x0')"
    ".fit(cov_type='bj')",
    "cs.SurvivalGEE.from_formula(plain, d, baseline='cox').fit()",
    "cs.FineGray.from_formula(causes, d, cause=1).fit()",
    "cs.IntervalCox.from_formula(visits, d, frailty='gamma').fit()",
    "cs.CoxPH.from_formula(spells, h).fit()",
    "cs.FrailtyCox.from_formula(spells, h).fit()",
    "cs.ProportionalMeans.from_formula(ended, h, subject='id').fit()",
    "cs.JointFrailty.from_formula(ended.replace('| g', '| id'), h).fit()",
    *(f"{fit}.{call}" for fit in ("cox", "frailty_cox", "frailty") for call in _AFTER_A_FIT),
    *(f"{fit}.{call}" for fit in ("mixed", "interval") for call in _AFTER_A_FIT[:8]),
    *(f"{fit}.{call}" for fit in ("model_cox", "few_cox", "aft") for call in _AFTER_A_FIT[1:6:2]),
    *(f"{fit}.{call}" for fit in ("fine_gray", "specific") for call in _AFTER_CAUSES),
    *(
        f"{fit}.get_robustcov_results('small_sample')"
        for fit in ("cox", "frailty", "frailty_cox", "fine_gray", "specific", "means", "interval")
    ),
    *(f"{fit}.get_prediction(which='mean', {_TIMES}).conf_int()" for fit in ("means", "joint")),
    *(f"{fit}.predict(which='mean', {_TIMES})" for fit in ("means", "joint")),
    *(f"{fit}.get_random_effects()" for fit in ("frailty", "frailty_cox", "mixed", "joint")),
    *(f"spell_cox.{call}" for call in ("test_ph()", "concordance()", "residuals('dfbeta')")),
    "frailty.conf_int(method='profile')",
    "frailty_cox.test_dependence()",
    "cox.score_test()",
    "curved.test_linearity('x1')",
    "cox.subgroups('x0', 'half')",
    "cox.contrast({'x0': 1}, {'x0': 0})",
    "pickle.loads(pickle.dumps(frailty_cox))",
    *(f"cs.validate({fit}, {_TIMES})" for fit in ("cox", "frailty_cox")),
    *(f"cs.validate({fit}, {_TIMES}, cause=1)" for fit in ("fine_gray", "specific")),
    f"cs.cross_validate(frailty, folds=3, {_TIMES})",
    "cs.stepwise(cs.CoxPH, plain, d)",
    "cs.compare(no_strata, d)",
    "cs.table(cox, univariable=True).to_markdown()",
    "cs.pool_imputations([cox, cs.CoxPH.from_formula(plain, d.assign(x1=d.x1 + d.x3 / 9)).fit()])",
    *(
        f"cs.{name}(groups, d)"
        for name in ("kaplan_meier", "step_hazard", "rank_test", "exponential_test")
    ),
    *(f"cs.{name}(groups, d, cov_type='small_sample')" for name in ("kaplan_meier", "rank_test")),
    "cs.permutation_test(groups, d, n_resamples=200)",
    "cs.permutation_test(groups, pairs, method='exact')",
    *(f"curve.{call}" for call in ("quantile()", "restricted_mean(1)", "summary(times=[1])")),
    "incidence.time_lost(1, cause=1)",
    "cs.cumulative_incidence(cause_groups, d)",
    "cs.gray_test(cause_groups, d)",
    "cs.gray_test(cause_groups.replace('| g', ''), d)",
    f"cs.curve_contrast(groups, d, which='rmst', {_TIMES}, band=True)",
    f"cs.pseudo_values('time + status ~ 1', d, which='rmst', {_TIMES})",
    "cs.turnbull(visits.replace(' + x1 + x2', ''), d)",
    "cs.rank_test(visits.replace(' + x1 + x2', ''), d)",
    "cs.joint_survival('time + status ~ 1 | g', pairs, member='x0', s=[0.5, 1], t=[0.5, 1])",
    "cs.mean_count(ended.replace(' + x1 + x2', ''), h, subject='id')",
    "cs.split_times(d, 'time', 'status', at=[0.5, 1])",
    "cs.check_spells(h, 'id', 'start', 'stop', 'cause', terminal=2)",
    "cs.start_stop(h.groupby('id', as_index=False).stop.max().assign(dead=0), 'id', 'stop', 'dead',"
    " updates=h[['id', 'start', 'x1']], at='start')",
    "cs.kinship(d.row + 1, *(np.where(d.row % 4 > 1, d.row // 4 * 4 + j, 0) for j in (1, 2)))",
    *(f"cs.graphics.plot_{call}" for call in _GRAPHICS),
    "cs.graphics.plot_effect(cox, 'x1')",
    "cs.graphics.plot_random_effects(frailty)",
    "cs.graphics.plot_pairs('time + status ~ x0 | g', pairs)",
    "cs.graphics.plot_histories(ended.replace(' + x1 + x2', '').replace('| g', '| id'), h)",
    *(f"cs.graphics.plot_{name}(curve)" for name in ("survival", "log_cumhaz", "distribution")),
    "cs.planning.cox_efficiency([0.5, 0.5], d[['x0', 'x1']])",
]


class Inputs(dict):
    """The data of one shape and size, and the fits, each made when a call first names it."""

    def __init__(self, shape: str, rows: int) -> None:
        size, stratum = SHAPES[shape](rows)
        d = Workload(rows, size, 4, tied=False, competing=True).frame()
        # Number the rows by cluster, so that x0 alternates.
        places = d.g * 2 * rows + 2 * d.groupby(["g", "x0"]).cumcount() + d.x0
        d["row"] = places.rank(method="first").astype(int) - 1
        d = d.assign(pair=d.row // 2, half=d.x3 > 0, s=d.row // (stratum or rows))
        h = Histories(rows, 4, 4).frame().rename(columns={"g": "id"})
        h = h.assign(g=h.id // max(size // 4, 1), s=h.id // (stratum or rows))
        super().__init__(cs=cs, np=np, pickle=pickle, d=d, h=h)
        self._strata = " + strata(s)" * bool(stratum)

    def __missing__(self, name: str) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ClusterSurvWarning)
            self[name] = self.run(INPUTS[name].replace("{s}", self._strata))
        return self[name]

    def prepare(self, call: str) -> None:
        for name in INPUTS.keys() & compile(call, "call", "eval").co_names:
            self[name]

    def run(self, call: str) -> object:
        self.prepare(call)
        return eval(call, dict(self))
