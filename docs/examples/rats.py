"""Does a drug bring tumours sooner? Fifty litters of three female rats, one treated in each."""

import clustersurv as cs

rats = cs.datasets.load("rats")
model = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats, subset=rats.sex == "f")
print(model.fit().summary())
