"""Compile the default preset's code, so that no later process has to."""

import warnings

import dask

import dlsddr

if __name__ == "__main__":
    warnings.simplefilter("ignore", dlsddr.DlsddrWarning)
    dask.config.set({"dlsddr.progress": False})
    for n_rows, n_features in ((1000, 2), (1000, 4), (110_000, 4)):
        X, _ = dlsddr.datasets.three_blobs(n_rows, n_features=n_features, random_state=0)
        dlsddr.LSLDGC(random_state=0).fit(X).membership(X)
    for n_features in (2, 4):
        X = dlsddr.datasets.noisy_curve("circle", 1000, n_features=n_features, random_state=0)
        dlsddr.LSDRF(random_state=0).fit(X).filaments(X)
    X = dlsddr.datasets.noisy_curve("circle", 300, n_features=3, random_state=0)
    for ridge_dim in (1, 2):
        dlsddr.LSDRF(ridge_dim=ridge_dim, random_state=0).fit(X).transform(X)
