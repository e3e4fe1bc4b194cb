"""Run both jobs through Zarr on a local cluster, and draw the results into output/."""

from pathlib import Path

import xarray as xr
from distributed import Client, LocalCluster
from sklearn.datasets import load_sample_image

import dlsddr

OUTPUT = Path("output")
BANDS = ["red", "green", "blue"]


def colours_of_a_photo():
    pixels = xr.DataArray(
        load_sample_image("flower.jpg"),
        dims=("y", "x", "band"),
        coords={"band": BANDS},
    )
    pixels.to_dataset("band").to_zarr(OUTPUT / "photo.zarr", mode="w", consolidated=False)
    result = dlsddr.cluster(
        OUTPUT / "photo.zarr",
        OUTPUT / "colours.zarr",
        columns=BANDS,
        min_cluster_size=0.02,
        sample_size=10_000,
        overwrite=True,
    )
    dlsddr.plot.result(result).savefig(OUTPUT / "colours.png")
    dlsddr.plot.explore(result).save(OUTPUT / "colours.html")

    count = result["label"].size
    print(f"The {count:,} pixels of a photo form {result.sizes['cluster']} clusters:")
    for mode, size in zip(result["mode"].values, result["cluster_size"].values, strict=True):
        print(f"  {size / count:4.0%} around RGB {mode.round().astype(int).tolist()}")


def ridge_of_a_spiral():
    points = dlsddr.datasets.noisy_curve("spiral", 30_000, random_state=0, chunks=10_000)
    points.to_zarr(OUTPUT / "spiral.zarr", mode="w")
    result = dlsddr.ridge(OUTPUT / "spiral.zarr", OUTPUT / "ridge.zarr", overwrite=True)
    dlsddr.plot.result(result).savefig(OUTPUT / "ridge.png")

    lengths = result["length"].values.round(1).tolist()
    print(f"The {len(points):,} points of a noisy spiral lie along filaments of length {lengths}.")


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        print(f"Dashboard: {client.dashboard_link}", flush=True)
        colours_of_a_photo()
        ridge_of_a_spiral()
    print(f"Pictures: {OUTPUT / 'colours.png'} and {OUTPUT / 'ridge.png'}")
    print(f"To zoom and turn the colours, open {OUTPUT / 'colours.html'} in a browser.")
