"""Find the faults in a synthetic earthquake catalogue, with bootstrap bands and GeoJSON."""

from pathlib import Path

import numpy as np
import pandas as pd

import dlsddr

output = Path("output")
output.mkdir(exist_ok=True)

# A fault that forks, a caldera's ring, and a short fault apart from both.
rng = np.random.default_rng(0)
t = rng.uniform(size=(5, 1500))
faults = [
    (2.0 * t[0], 0.3 + 0.9 * t[0] + 0.15 * np.sin(2 * np.pi * t[0])),
    (2.0 + 2.0 * t[1], 1.2 + 1.1 * np.sin(np.pi / 2 * t[1])),
    (2.0 + 1.3 * t[2], 1.2 - 1.1 * t[2] + 0.1 * np.sin(np.pi * t[2])),
    (0.7 + 0.45 * np.cos(2 * np.pi * t[3]), 1.85 + 0.45 * np.sin(2 * np.pi * t[3])),
    (4.1 + 0.6 * t[4, :900] ** 1.3, 0.4 + 1.1 * t[4, :900]),
]
places = np.concatenate(faults, axis=1).T + np.array([20.0, -1.0])
quakes = pd.DataFrame(rng.normal(places, 0.08), columns=["longitude", "latitude"])
quakes["magnitude"] = 1 + rng.exponential(0.45, len(quakes))
quakes.round(4).to_csv(output / "quakes.csv", index=False)

result = dlsddr.ridge(
    output / "quakes.csv",
    output / "faults.zarr",
    columns=["longitude", "latitude"],
    n_bootstrap=20,
    overwrite=True,
)
print(result[["length", "filament_size", "closed"]].to_dataframe().round(2))
print(f"The median half-width of the 90% band is {np.median(result['band'].values):.3f} degrees.")

dlsddr.write_geojson(result, output / "faults.geojson")
dlsddr.plot.result(result).savefig(output / "filaments.png")
