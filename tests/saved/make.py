"""Save each model and example that has no file yet in the current format.

Run it from the project's root: PYTHONPATH=.:tests python tests/saved/make.py
Existing files are never rewritten: they stand for what users have on their disks.
Objects other than fits hold pandas' own pickles, so each major version of pandas has a folder.
"""

import gzip
import json
import pickle
from pathlib import Path

import pandas as pd

from cases import CASES
from clustersurv.base.saving.persistence import FORMAT_VERSION
from saved import examples

folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
for case in CASES:
    path = folder / f"{case.name}.pickle.gz"
    if case.name == case.model.__name__ and not path.exists():
        res, new = case.fitted(), case.data()[:3]
        res.summary()
        asked = {"which": "survival", "times": [3, 8]} if case.curves else {}
        if hasattr(res, "random_effects"):
            asked["conditional"] = True
        expected = {
            "new": new.to_dict("list"),
            "asked": asked,
            "predicted": res.predict(new, **asked).to_numpy().tolist(),
            "params": res.params.to_dict(),
            "bse": res.bse.to_dict(),
            "llf": res.llf if case.likelihood else None,
        }
        with gzip.open(path, "wb") as file:
            res.save(file)
        (folder / f"{case.name}.json").write_text(json.dumps(expected) + "\n")

for part, entries in [
    ("fits", examples.fits()),
    (f"pandas_{pd.__version__.split('.')[0]}", examples.objects()),
]:
    (folder / part).mkdir(exist_ok=True)
    for name, saved, calls in entries:
        path = folder / part / f"{name}.pickle.gz"
        if not path.exists():
            content = pickle.dumps(saved, protocol=4)
            values = {call: examples.evaluate(call, pickle.loads(content)) for call in calls}
            path.write_bytes(gzip.compress(content, mtime=0))
            path.with_name(f"{name}.json").write_text(json.dumps(values) + "\n")
