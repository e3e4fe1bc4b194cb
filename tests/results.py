"""Small inputs for jobs, and ways to compare the stores that they write."""

import json
from pathlib import Path

import numpy as np

BLOCK_ROWS = 100
SIZES = [600, 400, 200]


def blobs():
    """Three clusters, of `SIZES` rows, in the order of their labels."""
    centres = np.repeat([[0.0, 0.0], [12.0, 0.0], [0.0, 12.0]], SIZES, axis=0)
    return centres + np.random.default_rng(0).normal(size=centres.shape)


def ring():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 1200)
    return np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.1, (1200, 2))


def files(folder):
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def assert_same_store(found, expected):
    """Compare two ``{key: bytes}`` byte for byte, except for the name of the input."""
    assert found.keys() == expected.keys()
    assert [key for key in found if found[key] != expected[key] and key != "zarr.json"] == []
    roots = [json.loads(store["zarr.json"]) for store in (found, expected)]
    for root in roots:
        for key in ("source", "source_place"):
            del root["attributes"]["dlsddr"][key]
    assert json.dumps(roots[0]) == json.dumps(roots[1])
