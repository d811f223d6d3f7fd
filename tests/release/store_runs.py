"""Store a few small runs of synthetic data, for every later release to open.

Run it with a release's own package on the path:

    python tests/release/store_runs.py tests/release/stored/COMMIT.tar.xz
"""

import pickle
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

import sfx_duck as sfx


def synthetic_people(rows=120):
    random = np.random.RandomState(3)
    treated, age = random.randint(0, 2, rows), random.randint(20, 70, rows)
    spend = 1 + treated * age / 20 + random.normal(size=rows)
    region = random.choice(["north", "south"], rows)
    return pa.table({"d": treated, "age": age, "region": region, "spend": spend.round(2)})


def store_runs(folder):
    fit = sfx.fit("spend ~ d * (age + region)", synthetic_people(), var="d", draws=8)
    split = sfx.fit("spend ~ d * age", synthetic_people(), var="d", by="region", draws=8)
    results = [fit.spe(), fit.ca(), fit.subpop()]
    destinations = [folder / "runs.duckdb"]
    # The first release had one kind of destination, no held-out check and no pickles.
    if hasattr(fit, "validate"):
        results.append(fit.validate(splits=2))
        destinations += [f"sqlite:///{folder}/runs.sqlite", f"{folder}/lake/"]
        (folder / "results.pickle").write_bytes(pickle.dumps(results))
    for into in destinations:
        for result in results:
            result.write("offer", into, weights=True, draws=True)
        split.contrast("north", "south").write("By region", into)
        split.ca(interest="dist", variables=["age"], grid=[0.25, 0.75]).write("By region", into)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        store_runs(Path(scratch))
        for path in sorted(Path(scratch).iterdir()):
            archive.add(path, path.name)
