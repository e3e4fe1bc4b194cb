"""Compile the kernels of the default preset, so that no later process has to."""

import dask

import dlsddr

if __name__ == "__main__":
    dask.config.set({"dlsddr.progress": False})
    for n_rows, n_features in ((1000, 2), (30_000, 2), (30_000, 3), (110_000, 4)):
        X, _ = dlsddr.datasets.three_blobs(n_rows, n_features=n_features, random_state=0)
        dlsddr.LSLDGC(random_state=0).fit(X).membership(X)
    for n_rows in (1000, 30_000):
        X = dlsddr.datasets.noisy_curve("circle", n_rows, random_state=0)
        dlsddr.LSDRF(random_state=0).fit(X).filaments(X)
