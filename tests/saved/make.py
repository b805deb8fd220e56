"""Save a result of each model that has no file yet in the current format.

Run it from the project's root: PYTHONPATH=.:tests python tests/saved/make.py
Existing files are never rewritten: they stand for what users have on their disks.
"""

import gzip
import json
from pathlib import Path

from cases import CASES
from clustersurv.base.persistence import FORMAT_VERSION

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
