"""Segment a photo by colour. Gridded input gets its labels back on the same grid."""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from sklearn.datasets import load_sample_image

import dlsddr

photo = xr.DataArray(
    load_sample_image("flower.jpg"),
    dims=("y", "x", "band"),
    coords={"band": ["red", "green", "blue"]},
)

model = dlsddr.LSLDGC(min_cluster_size=0.01, sample_size=10_000, random_state=0).fit(photo)
labels = model.labels_  # a DataArray (y, x)
print(f"{model.n_clusters_} segments on the grid {dict(labels.sizes)}")

painted = model.cluster_centers_.clip(0, 255).astype("uint8")[labels]
painted[labels.values < 0] = 0

figure, axes = plt.subplots(1, 3, figsize=(16, 4.2), width_ratios=[3, 3, 1.9], layout="constrained")
for ax, image, title in [(axes[0], photo, "Photo"), (axes[1], painted, "Each pixel as its mode")]:
    ax.imshow(image)
    ax.set_title(title, loc="left")
    ax.axis("off")
dlsddr.plot.clusters(model, photo, features=("green", "blue"), ax=axes[2])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/segmentation.png")
