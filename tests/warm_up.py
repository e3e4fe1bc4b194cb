"""Fill Numba's cache before the tests start."""

import dlsddr

if __name__ == "__main__":
    X, _ = dlsddr.datasets.three_blobs(300, random_state=0)
    for preset in ("auto", "paper"):
        dlsddr.LSLDGC(preset=preset, n_centers=10, random_state=0).fit(X)
    X, _ = dlsddr.datasets.three_blobs(30_000, random_state=0)
    dlsddr.LSLDGC(random_state=0).fit(X)
    dlsddr.LSDRF(random_state=0).fit(X)
