"""The three analyses of Jagger (1984, chapter 6), as printed and as recomputed."""

import warnings

import numpy as np

import clustersurv as cs

# Every data set has censored times, so the ratio and difference methods warn each time.
warnings.filterwarnings("ignore", category=cs.BiasWarning)


def show(label, printed, recomputed):
    ours = ", ".join(f"{value:.3f}" for value in recomputed)
    print(f"  {label:<36}{printed:<22}{ours}")


def heading(title):
    print(f"\n{title:<38}{'printed':<22}recomputed")


def estimate(res, name, unit=1.0):
    return res.params[name] / unit, res.bse[name] / unit


def plausible(res, name):
    """The thesis cuts the likelihood at 0.05, with the other parameters held."""
    return res.plausibility_interval(name, cutoff=0.05, profile=False)


heading("Skin grafts")
skin = cs.datasets.load("skin_grafts")
skin["time"] = skin["time"].replace(16.5, 16)
formula = "time + status ~ poor | patient"
rank = cs.MatchedCox.from_formula(formula, skin, ties="exact").fit()
ratio = cs.MatchedPH.from_formula(formula, skin).fit()
gamma = cs.FrailtyPH.from_formula(formula, skin).fit()
show("rank: poor match, SE", "1.39, 0.707", estimate(rank, "poor"))
show("rank: plausibility interval", "-0.10, 3.37", plausible(rank, "poor"))
show("ratio: poor match, SE", "1.63, 0.598", estimate(ratio, "poor"))
show("ratio: shape, SE", "3.66, 0.712", estimate(ratio, "shape"))
show("ratio: plausibility interval", "0.42, 2.88", plausible(ratio, "poor"))
show("gamma: poor match, SE", "1.81, 0.568", estimate(gamma, "poor"))
show("gamma: shape, SE", "3.95, 0.832", estimate(gamma, "shape"))
show("gamma: plausibility interval", "0.84, 2.78", plausible(gamma, "poor"))
show("gamma: 95% profile interval", "", gamma.conf_int(method="profile").loc["poor"])
print("""
  The printed fits need 16 days, not the midpoint 16.5, for the graft lost between
  days 15 and 18. We cannot account for the rank SE. The ratio SE of the shape is
  close to what the information gives when it is not inverted. The printed
  intervals hold the other parameters fixed, so they are not 95% intervals.""")

heading("Female rats")
rats = cs.datasets.load("rats").query("sex == 'f'")
formula = "time + status ~ rx | litter"
earliest = rats.time == rats.groupby("litter").time.transform("min")
kept = rats.litter.isin(rats.litter[earliest & (rats.status == 1)])
rank = cs.MatchedCox.from_formula(formula, rats, ties="breslow").fit()
partial = cs.MatchedCox.from_formula(formula, rats, subset=kept, ties="breslow").fit()
ratio = cs.MatchedPH.from_formula(formula, rats).fit()
gamma = cs.FrailtyPH.from_formula(formula, rats).fit()
show("rank: drug, SE", "0.92, 0.417", estimate(rank, "rx"))
show(f"rank, {partial.n_clusters} litters: drug, SE", "0.92, 0.417", estimate(partial, "rx"))
show("the same: plausibility interval", "-0.09, 1.99", plausible(partial, "rx"))
show("ratio: drug, SE", "0.76, 0.320", estimate(ratio, "rx"))
show("ratio: shape, SE", "1.84, 0.462", estimate(ratio, "shape"))
show("gamma: drug, SE", "0.91, 0.322", estimate(gamma, "rx"))
show("gamma: shape, SE", "3.93, 0.569", estimate(gamma, "shape"))
show("gamma: plausibility interval", "0.27, 1.47", plausible(gamma, "rx"))
print("""
  The thesis discards a litter whose earliest time is censored, when only that rat
  need go. Its ratio likelihood for litters depends on which rat is listed first;
  ours does not. Either way censoring pulls the ratio method's shape far down.""")

heading("Vitamin B12, in log10 minutes")
b12 = cs.datasets.load("vitamin_b12")
formula, ten = "time + status ~ b12 | litter", np.log(10)
differences = cs.MatchedAFT.from_formula(formula, b12).fit()
normal = cs.FrailtyAFT.from_formula(formula, b12).fit(method="em")
show("differences: B12", "-0.054", [differences.params["b12"] / ten])
show("differences: its interval", "-0.25, 0.14", differences.conf_int().loc["b12"] / ten)
show("differences: SD within", "0.283", [differences.params["sigma"] / ten])
show("EM: B12", "-0.042", [normal.params["b12"] / ten])
show("EM: its interval", "-0.20, 0.12", normal.conf_int().loc["b12"] / ten)
show("EM: SD within", "0.135", [normal.params["sigma"] / ten])
show("EM: SD between", "", [normal.params["sigma_cluster"] / ten])
print("""
  The thesis calls these data natural logs of hours, but the 16-hour limit of 2.98
  is log10 of 960 minutes. It prints the SD between pairs in place of the SD within.""")
