"""From a file to the final table: a star cluster, cell types by sample, and a fault plane.

The rows are made up. The fault needs GeoPandas, and dlsddr's `gis` extra.
"""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd

import dlsddr

output, rng = Path("output"), np.random.default_rng(0)
output.mkdir(exist_ok=True)

# 300 stars that move together, among 2000 of the field.
motions = np.r_[
    rng.normal([7.2, -8, -25], [0.1, 0.6, 0.6], (300, 3)),
    rng.uniform([5, -30, -40], [9, 10, 0], (2000, 3)),
]
stars = pd.DataFrame(motions, columns=(features := ["parallax", "pmra", "pmdec"]))
stars.assign(magnitude=rng.normal(15, 2, 2300)).to_csv(source := output / "stars.csv", index=False)
members = output / "members.csv"
result = dlsddr.cluster(source, members, columns=features, cluster_all=False, overwrite=True)
groups = dlsddr.describe(result, source, columns=["parallax", "magnitude"])
print(groups.round(2).to_string())

# Three types of cell, of which the last is only in the second sample.
samples, types = np.repeat(["healthy", "ill"], 1000), rng.integers([[2], [3]], size=(2, 1000))
markers = 8 * np.eye(4)[types.ravel()] + rng.normal(size=(2000, 4))
cells = pd.DataFrame(markers, columns=["CD3", "CD19", "CD56", "CD14"]).assign(sample=samples)
result = dlsddr.cluster(cells, output / "cells.zarr", overwrite=True)
shares = dlsddr.describe(result, cells, by="sample")
print(shares.pivot(index="sample", columns="label", values="share").fillna(0))
dlsddr.plot.result(result).savefig(output / "cells.png")

# A fault that strikes east and dips 60 degrees to the south, in Swiss metres.
along, down = rng.uniform(0, 1000, (2, 800))
places = np.c_[along, -down / 2, -down * 3**0.5 / 2] + rng.normal(0, 8, (800, 3))
x, y, z = (places + np.array([2_600_000, 1_120_000, -5000])).T
events = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(x, y, z), crs="EPSG:2056")
result = dlsddr.ridge(events, output / "fault.zarr", ridge_dim=2, overwrite=True)
dlsddr.export(result, output / "fault.gpkg")
print((faults := dlsddr.describe(result, events, columns=[])).round(1).to_string())
