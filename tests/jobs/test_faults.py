"""Jobs on a real S3 server, with real processes that get killed."""

import json
import re
import signal
import uuid
from contextlib import ExitStack

import cloudpickle
import dask
import numpy as np
import pytest
import s3fs
import zarr
from bucket import INPUT
from distributed import Security
from object_store import KEY, SECRET
from processes import LOOPBACK, TIMEOUT, Child, free_ports, is_listening, wait_until
from results import assert_same_store, blobs, files

from dlsddr import cluster, load, open_points
from dlsddr.cli import main
from dlsddr.errors import StoreError
from dlsddr.io.storage.stores import open_store

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


@pytest.fixture
def proxy(server):
    server.reset()
    yield server
    server.reset()


@pytest.fixture
def out(proxy):
    return f"s3://bucket/{uuid.uuid4().hex}.zarr"


@pytest.fixture(scope="module")
def local(server, tmp_path_factory):
    """The result of an undisturbed job, on threads and a local disk."""
    path = tmp_path_factory.mktemp("local") / "out.zarr"
    cluster(blobs(), path)
    return path


def objects(url):
    fs, prefix = s3fs.S3FileSystem(use_listings_cache=False), url.removeprefix("s3://")
    return {key.removeprefix(f"{prefix}/"): data for key, data in fs.cat(fs.find(url)).items()}


def finished_blocks(proxy):
    return {line.rpartition("/")[2] for line in proxy.writes("/done/c/")}


def assert_not_rewritten(proxy, blocks):
    assert blocks
    assert not proxy.writes(f"/(label|status)/c/({'|'.join(blocks)})$")


def test_sigkill_at_each_stage(proxy, out, local, capsys):
    def kill_at(request, state, after=0):
        proxy.reset()
        proxy.hold(request, after)
        with Child(["dlsddr", "cluster", INPUT, out], {"DASK_NUM_WORKERS": "2"}) as job:
            wait_until(lambda: proxy.held, job)
        assert job.returncode == -signal.SIGKILL
        assert main(["info", out]) == 3
        assert re.search(f"PARTIAL: {state}", capsys.readouterr().out)

    kill_at("GET .*/in.zarr/c/1/0", "no model")
    kill_at("PUT .*/status/zarr.json", "no model")
    kill_at("PUT .*/done/c/", r"\d+ of 12 blocks", after=5)
    finished = finished_blocks(proxy)
    kill_at("PUT .*/overview/density/c", "12 of 12 blocks")
    assert_not_rewritten(proxy, finished)
    assert not proxy.writes("/model/")

    proxy.reset()
    assert main(["cluster", INPUT, out]) == 0
    assert not proxy.writes("/(model|status|progress)/")
    assert_same_store(objects(out), files(local))


def test_ctrl_c_ends_a_local_cluster_and_leaves_the_job_resumable(proxy, out, local):
    proxy.hold("PUT .*/status/c/", after=5)
    command = ["dlsddr", "cluster", INPUT, out, "--model", local]
    with Child([*command, "--workers=1", "--memory-limit=1GiB", "--dashboard-address=0"]) as job:
        wait_until(lambda: proxy.held, job)
        assert job.hosts() == {LOOPBACK}
        job.signal_all(signal.SIGINT)
        assert job.wait(TIMEOUT) == 130
        assert f"Dashboard: http://{LOOPBACK}:" in job.output
        assert job.output.endswith("run the same command to resume.\n")
        assert "Traceback" not in job.output
    result = cluster(INPUT, out, model=local)
    np.testing.assert_array_equal(result.label, zarr.open_array(local / "label"))


def test_a_tls_cluster_of_separate_processes_outlives_a_worker(proxy, out, local, tmp_path):
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    pair = {"cert": str(tmp_path / "cert.pem"), "key": str(tmp_path / "key.pem")}
    tls = {"ca-file": pair["cert"], "scheduler": pair, "worker": pair, "client": pair}
    config = {"distributed": {"comm": {"require-encryption": True, "tls": tls}}}
    (tmp_path / "dask.json").write_text(json.dumps(config))
    env = {"DASK_CONFIG": str(tmp_path / "dask.json")}
    (port,) = free_ports(1)
    address = f"tls://{LOOPBACK}:{port}"
    binds = [f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    worker = ["dask", "worker", address, "--nthreads=1", "--no-nanny", *binds]

    with ExitStack() as stack:
        scheduler, first, second = (
            stack.enter_context(Child(command, env))
            for command in (
                ["dask", "scheduler", "--protocol=tls", f"--port={port}", *binds],
                worker,
                worker,
            )
        )
        # The second worker waits, so that it is the first that holds the block when it dies.
        second.signal_all(signal.SIGSTOP)
        proxy.hold("PUT .*/status/c/", after=5)
        wait_until(lambda: is_listening(port), scheduler)
        job = stack.enter_context(
            Child(["dlsddr", "cluster", INPUT, out, "--scheduler", address], env)
        )
        wait_until(lambda: proxy.held, job, first)
        assert scheduler.hosts() | first.hosts() | job.hosts() == {LOOPBACK}
        first.signal_all(signal.SIGKILL)
        finished = finished_blocks(proxy)
        proxy.reset()
        second.signal_all(signal.SIGCONT)
        job.succeeds()
        assert SECRET not in job.output + scheduler.output + first.output + second.output
    assert_not_rewritten(proxy, finished)
    assert_same_store(objects(out), files(local))


@pytest.mark.parametrize("request_line", ["GET .*/in.zarr/c/1/0", "PUT .*/label/c/6"])
def test_a_store_that_is_briefly_down(proxy, out, local, request_line):
    proxy.go_down_at(request_line, [503, None, 500, 502])
    cluster(INPUT, out)
    assert len(proxy.refused) == 4
    assert len(proxy.writes("[0-9a-f].zarr/label/c/")) == 12
    assert_same_store(objects(out), files(local))


def test_a_store_that_stays_down(proxy, out, local):
    proxy.go_down_at("PUT .*/label/c/6", [503] * 1000)
    with dask.config.set({"dlsddr.retry-seconds": 0}, scheduler="sync"):  # noqa: SIM117
        with pytest.raises(StoreError, match=f"{out} does not answer"):
            cluster(INPUT, out, model=local)


@pytest.mark.parametrize("side", ["input", "output"])
@pytest.mark.parametrize(
    ("url", "options", "words"),
    [
        (INPUT, [f"key={KEY}", "secret=not-the-secret"], "Access to .* was refused"),
        (INPUT, ["key=not-the-key", f"secret={SECRET}"], "Access to .* was refused"),
        ("s3://absent/in.zarr", [], "The bucket of .* does not exist"),
    ],
)
def test_each_fault_has_its_message(proxy, tmp_path, capsys, side, url, options, words):
    np.save(tmp_path / "in.npy", blobs())
    ends = [url, tmp_path / "out.zarr"] if side == "input" else [tmp_path / "in.npy", f"{url}2"]
    assert main(["cluster", *map(str, ends), *(f"--storage-option={o}" for o in options)]) == 1
    message = capsys.readouterr().err
    assert re.fullmatch(f"dlsddr: error: {words}.*\n", message)
    assert not re.search(f"not-the|{SECRET}", message)
    assert not (tmp_path / "out.zarr").exists()


def test_secrets_stay_out_of_graphs_and_stores(proxy, out, local, monkeypatch):
    assert SECRET.encode() not in cloudpickle.dumps(
        (open_points(INPUT), open_store(out, read_only=False))
    )
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "only-the-option-is-right")
    options = {"key": KEY, "secret": SECRET}
    load(local).save(f"{out}.model", storage_options=options)
    with dask.config.set({"dlsddr.block-rows": 10**6}):
        cluster(INPUT, out, model=f"{out}.model", storage_options=options)
        cluster(INPUT, out, model=out, storage_options=options, overwrite=True)
    monkeypatch.undo()
    assert not [key for key, data in objects(out).items() if SECRET.encode() in data]
