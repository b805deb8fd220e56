"""The cirrhosis trial of Kay (1976, section 7.1), as printed and as recomputed.

The pictures are saved in the working directory, if matplotlib is installed.
"""

import numpy as np

import clustersurv as cs

try:
    import matplotlib.pyplot as plt
except ImportError:
    plt = None

# Kay's Tables 7.2 to 7.6. Coefficients come with their standard errors.
FULL = {
    "age": (0.6126, 0.1214),
    "ascites": (0.4649, 0.1265),
    "activity": (-0.2009, 0.1319),
    "y1": (-0.0239, 0.2861),
    "y2": (0.0292, 0.1239),
    "y3": (0.4313, 0.3826),
    "y4": (0.5906, 0.2529),
}
ADDED = {"age": 33.916, "ascites": 22.402, "y4": 5.814}
DROPPED = {"y1": 0.006, "y2": 0.056, "y3": 1.310, "activity": 2.670}
FINAL = {"age": (0.6427, 0.1181), "ascites": (0.4992, 0.1209), "y4": (0.5051, 0.2326)}
STEP_HAZARDS = [
    *(0.92, 0.92, 0.51, 0.70, 1.18, 0.13, 0.26, 0.40, 0.58, 0.30, 0.63, 1.04, 0.38, 0.61, 0.00),
    *(0.22, 0.68, 0.75, 0.56, 1.94, 1.56, 1.28, 0.00, 0.00, 0.00, 0.00, 0.64, 0.73, 0.00, 1.81),
    1.54,
]
WEIBULL = {"age": 0.6436, "ascites": 0.5172, "y4": 0.4895, "shape": 0.9283}


def heading(title):
    print(f"\n{title:<42}{'printed':<20}recomputed")


def show(label, printed, recomputed, digits=4):
    theirs, ours = (
        ", ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))
        for values in (printed, recomputed)
    )
    print(f"  {label:<40}{theirs:<20}{ours}")


def show_fit(res, printed, llf):
    for name, values in printed.items():
        show(f"{name}, SE", values, (res.params[name], res.bse[name]))
    show("log-likelihood", llf, res.llf, 3)


def cox(formula):
    return cs.CoxPH.from_formula(formula, men, ties="breslow").fit()


def save(figure, name):
    figure.savefig(name, dpi=110)
    plt.close(figure)
    print(f"  Saved {name}")


men = cs.datasets.load("cirrhosis")
everything = " + ".join(FULL)
print(f"{len(men)} men with cirrhosis, on prednisone or placebo; {men.status.sum()} died.")
print("y1 to y4 are the treatment within each combination of ascites and activity.")

heading("1. Cox model with every term")
# Kay breaks ties at random, and `rank` holds the order that gives Kay's likelihoods.
full = cox(f"rank + status ~ {everything}")
show_fit(full, FULL, -461.682)
show("the same with no covariate", -494.469, full.llnull, 3)
print("""
  The printed ages are standardised otherwise than the text says, so ours are
  reconstructed. That moves coefficients by up to 0.003, and the log-likelihood of
  a model with age by up to 0.06.""")

print("\n2. Are the hazards proportional? Each variable in turn defines the strata.")
men["older"] = np.where(men.age > 0, 1, -1)
stratified = {}
for name, stratum in ("age", "older"), ("ascites", "ascites"), ("activity", "activity"):
    others = " + ".join(term for term in FULL if term != name)
    title = "By age above the mean" if name == "age" else f"By {name}"
    stratified[title] = cox(f"time + status ~ {others} + strata({stratum})")
# Kay gives the eight strata one age coefficient, which an offset carries into each cell.
slope = cox("time + status ~ age + strata(ascites, activity, treat)").params["age"]
for (ascites, activity), cell in men.groupby(["ascites", "activity"]):
    formula = "time + status ~ offset(of_age) + strata(treat)"
    model = cs.CoxPH.from_formula(formula, cell.assign(of_age=slope * cell.age), ties="breslow")
    stratified[f"By treat: ascites {ascites:+d}, activity {activity:+d}"] = model.fit()
test = full.test_ph().loc["GLOBAL"]
print(f"""
  Kay judges product-form baselines by eye, and sees no departure. Our pictures have
  Breslow's. A later score test agrees: chi2(7) = {test.statistic:.2f}, p = {test.pvalue:.2f}.""")

heading("3. Selection: likelihood ratios")
for direction, printed in ("forward", ADDED), ("backward", DROPPED):
    found = cs.stepwise(cs.CoxPH, f"rank + status ~ {everything}", men, direction, ties="breslow")
    for step in found.steps.itertuples():
        show(f"{direction}: {step.action} {step.term}", printed[step.term], step.statistic, 3)
    print(f"  {direction} keeps {', '.join(found.selected)}")
chosen = " + ".join(found.selected)
show_fit(found.results, FINAL, -463.703)
print("""
  The paths are Kay's. The 5.814 is a misreading or misprint of 5.214, which is
  what Kay's own log-likelihoods give.""")

heading("4. Baseline hazard per 1000 days")
# The steps need days, not ranks. Leaving the few ties in barely moves the coefficients.
final = cox(f"time + status ~ {chosen}")
steps = final.baseline(method="step", breaks=range(100, 3001, 100))
hazards = 1000 * steps.hazard.to_numpy()
for first in range(0, len(steps), 3):
    some = slice(first, first + 3)
    days = ", ".join(f"{start:.0f}" for start in steps.start[some])
    show(f"from day {days}", STEP_HAZARDS[some], hazards[some], 2)
log_time, log_cumhaz = np.log(steps.time[:-1].to_numpy()), np.log(steps.cumhaz[:-1].to_numpy())
line = np.polyfit(log_time, log_cumhaz, 1)
show("log H against log t: slope, intercept", (0.9, -6.5), line, 2)
gap = np.abs(hazards - STEP_HAZARDS).max()
print(f"""
  The hazards differ by {gap:.3f} at most. Kay draws the line by eye, and ours is
  least squares. A straight line suggests a Weibull baseline.""")

heading("5. Weibull model")
weibull = cs.ParametricPH.from_formula(f"time + status ~ {chosen}", men).fit()
for name, value in WEIBULL.items():
    show(name, value, weibull.params[name])
show("lambda, which is exp(Intercept)", 0.0011, np.exp(weibull.params["Intercept"]))
ratio, lower, upper = weibull.hazard_ratios().loc["y4", ["estimate", "lower", "upper"]] ** 2
print(f"""
  Kay concludes that age and ascites shorten life, and that prednisone does harm in
  men with ascites and no activity. Codes are -1 and +1, so its hazard ratio there
  is exp(2 b) = {ratio:.2f} (95% limits {lower:.2f} to {upper:.2f}). Those limits take no account of
  the selection, which picked this subgroup out of four.
""")

if plt is None:
    print("The pictures are skipped, since they need matplotlib: pip install matplotlib")
else:
    figure, panels = plt.subplots(2, 4, figsize=(13, 6.5), sharex=True, sharey=True)
    figure.subplots_adjust(0.05, 0.08, 0.99, 0.95, wspace=0.08, hspace=0.25)
    panels[0, 3].remove()
    for ax, (title, res) in zip(np.delete(panels, 3), stratified.items(), strict=True):
        cs.graphics.plot_log_cumhaz(res, ax=ax)
        ax.set_title(title, size="medium")
        ax.label_outer()
    save(figure, "kay_strata.png")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    left.plot(log_time, log_cumhaz, "o", markersize=4, label="Step hazard")
    fitted = weibull.params["Intercept"] + weibull.params["shape"] * log_time
    left.plot(log_time, fitted, label="Weibull model")
    left.set(xlabel="Log days", ylabel="Log baseline cumulative hazard")
    left.legend(frameon=False)
    cs.graphics.plot_cox_snell(weibull, ax=right)
    save(figure, "kay_weibull.png")
