"""A real S3 server behind the faulty proxy, with an input in its bucket."""

import dask
import object_store
import pytest
import s3fs
import zarr
from object_store import Proxy
from processes import free_ports
from results import BLOCK_ROWS, blobs

from dlsddr.io.storage.stores import open_store

INPUT = "s3://bucket/in.zarr"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The proxy in front of the server, with this process and its children pointed at it."""
    folder, (port,) = tmp_path_factory.mktemp("seaweed"), free_ports(1)
    command = object_store.server_command(folder, port)
    with (
        pytest.MonkeyPatch.context() as patch,
        dask.config.set({"dlsddr.block-rows": BLOCK_ROWS}),
        Proxy(port) as proxy,
    ):
        object_store.isolate(patch, proxy.server_port)
        patch.setenv("DASK_DLSDDR__BLOCK_ROWS", str(BLOCK_ROWS))
        with object_store.seaweed(command, {}, port, folder):
            s3fs.S3FileSystem().mkdir("bucket")
            zarr.create_array(open_store(INPUT, read_only=False), data=blobs(), chunks=(500, 2))
            yield proxy
        proxy.shutdown()
