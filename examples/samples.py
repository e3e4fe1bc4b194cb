"""Cluster each file of a folder alone, and follow clusters from day to day, on made-up rows."""

from pathlib import Path

import numpy as np
import pandas as pd

import dlsddr

output, rng = Path("output"), np.random.default_rng(0)
(plate := output / "plate").mkdir(parents=True, exist_ok=True)


def spots(centres: list[tuple[float, float]], n_rows: int) -> pd.DataFrame:
    places = np.repeat(centres, n_rows, axis=0)
    return pd.DataFrame(places + rng.normal(0, 0.5, places.shape), columns=["x", "y"])


# A file for each well, with two, three and four colonies.
for count in (2, 3, 4):
    well = spots([(6 * k, 6 * (k % 2)) for k in range(count)], 300)
    well.to_csv(plate / f"well-{count}.csv", index=False)
result = dlsddr.cluster(plate, output / "wells.csv", by="source_file", overwrite=True)
print((colonies := dlsddr.describe(result, plate, columns=[])).round(1).to_string())

# A large fire begins on the second day, and the first has gone from the third day's rows.
days = [[(0, 0), (8, 0)], [(0, 0), (8, 0), (4, 8), (4, 8)], [(8, 0), (4, 8)]]
earlier = None
for day, fires in enumerate(days):
    rows, store = spots(fires, 200), output / f"day-{day}.zarr"
    earlier = dlsddr.cluster(rows, store, previous=earlier, bandwidth=0.5, overwrite=True)
    print((today := dlsddr.describe(earlier, rows, columns=[])).round(1).to_string())
