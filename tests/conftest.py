import os

import dask
import numpy as np
import pytest

# Cloud clients must never go looking for credentials beyond this process.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "agg"
dask.config.set({"dlsddr.progress": False})

pytest_plugins = ["bucket"]


@pytest.fixture(scope="session")
def local_cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.fixture
def client(local_cluster):
    from distributed import Client

    with Client(local_cluster) as client:
        yield client


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def far_workers(monkeypatch):
    """Tasks parse text themselves, as on workers that cannot see the client's scratch file."""
    monkeypatch.setattr("dlsddr.io.readers.text.parsed.Parsed.read", lambda *_: None)
