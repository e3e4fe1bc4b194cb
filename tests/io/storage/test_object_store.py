"""Listings, footers and deletes against the real S3 server, behind the proxy that fails on cue."""

import io
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import dask
import numpy as np
import pandas as pd
import pytest
import s3fs
import writers
import zarr
from numpy.testing import assert_array_equal
from object_store import KEY, SECRET
from processes import LOOPBACK

import dlsddr
from dlsddr import StoreError, open_points
from dlsddr.cli import main
from dlsddr.io.storage.listing import find_files
from dlsddr.io.storage.stores import open_store
from dlsddr.io.stored import groups

pytestmark = pytest.mark.slow
TABLE = writers.points()


@pytest.fixture
def proxy(server):
    yield server
    server.reset()


def test_a_listing_that_fails_drops_no_partition(proxy):
    fs = s3fs.S3FileSystem()
    for number in range(3):
        TABLE[200 * number :][:200].to_parquet(data := io.BytesIO(), index=False)
        fs.pipe_file(f"bucket/t/p{number}/0.parquet", data.getvalue())
    for source in ("s3://bucket/t/*/*.parquet", "s3://bucket/t"):
        proxy.go_down_at("GET .*prefix=t(/|%2F)p1", [503] * 7)
        assert_array_equal(open_points(source), TABLE)
        proxy.go_down_at("GET .*prefix=t(/|%2F)p1", [403] * 99)
        with pytest.raises(StoreError, match="refused"):
            open_points(source)


def test_a_listing_of_several_pages(proxy):
    # More connections at once would overflow the proxy's queue.
    s3fs.S3FileSystem().pipe({f"bucket/many/{i}.csv": b"1,2\n" for i in range(1100)}, batch_size=4)
    proxy.go_down_at("GET .*continuation-token", [503] * 7)
    found = find_files("s3://bucket/many/*.csv", None)
    assert proxy.refused
    assert [file.path for file in found] == [f"bucket/many/{i}.csv" for i in range(1100)]


@pytest.mark.parametrize("name", ["t.parquet", "t.nc", "t.fits.gz", "t.laz", "t.csv", "t.vot"])
def test_a_burst_of_faults_is_outlasted(name, proxy, tmp_path):
    writers.WRITERS[name](TABLE, tmp_path / name)
    s3fs.S3FileSystem().put_file(str(tmp_path / name), f"bucket/{name}")
    proxy.go_down_at(f"GET /bucket/{name}", (["pass"] + [503] * 3) * 4)
    assert_array_equal(open_points(f"s3://bucket/{name}"), TABLE)
    assert len(proxy.refused) > 6


def test_a_delete_that_only_seems_to_work_is_an_error(proxy):
    store = open_store("s3://bucket/marks", read_only=False)
    for key in ("done/0", "done/1", "done2/0"):
        groups.write_bytes(store, key, b"1")
    error = b"<Error><Key>marks/done/0</Key><Code>InternalError</Code></Error>"
    kept = b"<DeleteResult>%s</DeleteResult>" % error
    proxy.go_down_at("POST .*delete|DELETE", [kept] * 99)
    with (
        dask.config.set({"dlsddr.retry-seconds": 1}),
        pytest.raises(StoreError, match="did not delete"),
    ):
        groups.delete_members(store, ["done"])
    proxy.go_down_at("POST .*delete|DELETE", [kept])
    groups.delete_members(store, ["done"])
    assert s3fs.S3FileSystem(skip_instance_cache=True).find("bucket/marks") == [
        "bucket/marks/done2/0"
    ]


def test_each_side_has_its_own_options(proxy, tmp_path):
    TABLE.to_csv(tmp_path / "t.csv")
    keys = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://{LOOPBACK}:{proxy.server_port}"}
    with ThreadingHTTPServer(
        (LOOPBACK, 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as web:
        Thread(target=web.serve_forever, daemon=True).start()
        try:
            source = f"http://{LOOPBACK}:{web.server_port}/t.csv"
            first = dlsddr.cluster(source, "s3://bucket/from-web.parquet", storage_options=keys)
        finally:
            web.shutdown()
    with pytest.raises(StoreError, match="refused"):
        dlsddr.cluster(
            "s3://bucket/from-web.parquet",
            "s3://bucket/never",
            input_storage_options=keys | {"secret": "not-the-secret"},
        )
    assert np.array_equal(
        open_points("s3://bucket/from-web.parquet", columns="label")[:, 0], first["label"]
    )


@pytest.mark.parametrize("name", ["big.zarr", "big.parquet"])
def test_a_job_reads_its_input_once_and_makes_few_other_requests(name, proxy, tmp_path):
    X, fs = dlsddr.datasets.three_blobs(600_000, random_state=0)[0], s3fs.S3FileSystem()
    zarr.create_array(tmp_path / "big.zarr", data=X, chunks=(100_000, 2))
    pd.DataFrame(X, columns=["x", "y"]).to_parquet(tmp_path / "big.parquet")
    fs.put(str(tmp_path / name), f"bucket/{name}", recursive=True)
    size = fs.du(f"bucket/{name}")
    proxy.reset()
    with dask.config.set({"dlsddr.block-rows": 60_000}):
        assert main(["cluster", f"s3://bucket/{name}", f"s3://bucket/of-{name}.zarr"]) == 0
    read, others = proxy.traffic(r"/big\.(zarr/c/|parquet)")
    assert 0.99 * size < read < 1.1 * size and others <= 200
