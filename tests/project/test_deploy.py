"""deploy/ against its schemas, and its commands as local processes moved to loopback."""

import json
import os
import re
import tomllib
import urllib.error
import urllib.request
import zipfile
from contextlib import ExitStack

import jsonschema
import numpy as np
import object_store
import psutil
import pytest
import xarray as xr
import yaml
import zarr
from processes import LOOPBACK, ROOT, TIMEOUT, Child, free_ports, is_listening, wait_until
from results import SIZES, blobs

from dlsddr.io.storage.stores import open_store

pytestmark = pytest.mark.slow
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DASK_JOB = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())
TOKEN = "tests-own-token"


def assert_clustered(store):
    labels = xr.open_zarr(store).label.values
    assert (labels == np.repeat([0, 1, 2], SIZES)).mean() > 0.99


class Machine:
    """Stands in for a container network: every host is loopback, and every port a free one."""

    def __init__(self, folder):
        self.folder = folder
        self.ports = dict(zip((8333, 8786, 8787, 8888), free_ports(4), strict=True))
        self.variables = {
            "DLSDDR_S3_KEY": object_store.KEY,
            "DLSDDR_S3_SECRET": object_store.SECRET,
            "JUPYTER_TOKEN": TOKEN,
            "DASK_SCHEDULER_ADDRESS": "tcp://scheduler:8786",
            "DASK_WORKER_NAME": "worker-0",
        }

    def moved(self, text):
        text = re.sub(r"\$[({](\w+).*?[)}]", lambda m: self.variables[m[1]], text)
        text = re.sub(r"0\.0\.0\.0|(?<=//)(store|scheduler)(?=:)", LOOPBACK, text)
        text = re.sub(r"\b8(333|786|787|888)$", lambda m: str(self.ports[int(m[0])]), text)
        return text.replace("=/data", f"={self.folder}")

    def prepared(self, command, env):
        if command[:2] == ["dask", "worker"]:
            command = [*command, f"--host={LOOPBACK}"]
        if command[0] == "jupyter":
            command = [*command, "--allow-root"]
        env = {name: self.moved(value) for name, value in env.items()}
        return [self.moved(word) for word in command], {**env, "HOME": str(self.folder)}

    def service(self, name):
        service = COMPOSE[name]
        return self.prepared(
            service.get("entrypoint", []) + service["command"], service["environment"]
        )

    def start(self, command, env):
        return Child(command, env, cwd=self.folder)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """With the Compose stack's store running, and its bucket made."""
    machine = Machine(tmp_path_factory.mktemp("deploy"))
    port = machine.ports[8333]
    with pytest.MonkeyPatch.context() as patch:
        object_store.isolate(patch, port)
        with object_store.seaweed(*machine.service("store"), port, machine.folder):
            with machine.start(*machine.service("bucket")) as bucket:
                bucket.succeeds()
            zarr.create_array(open_store("s3://dlsddr/points.zarr", read_only=False), data=blobs())
            yield machine


def run_on_cluster(machine, scheduler, worker, job):
    with ExitStack() as stack:
        cluster = [stack.enter_context(machine.start(*part)) for part in (scheduler, worker)]
        wait_until(lambda: is_listening(machine.ports[8786]), *cluster)
        client = stack.enter_context(machine.start(*job))
        wait_until(lambda: client.poll() is not None, *cluster)
        client.succeeds()
        assert cluster[0].hosts() | cluster[1].hosts() == {LOOPBACK}
        assert "Traceback" not in client.output
        assert "Unclosed" not in client.output


def status_of(url):
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def test_compose_meets_its_schema():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    with Child(["check-jsonschema", *schema, DEPLOY / "compose.yaml"]) as check:
        check.succeeds()


def test_compose_publishes_on_loopback_and_holds_no_secret():
    for service in COMPOSE.values():
        assert all(port.startswith(f"{LOOPBACK}:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            assert re.fullmatch(r"\$\{\w+:\?.*\}", value) or not re.search("KEY|TOKEN", name)


def test_compose_commands(machine):
    run_on_cluster(machine, *map(machine.service, ("scheduler", "worker", "job")))
    assert_clustered("s3://dlsddr/clusters.zarr")
    assert status_of(f"http://{LOOPBACK}:{machine.ports[8333]}/dlsddr") == 403


def test_the_compose_notebook_asks_for_its_token(machine):
    pytest.importorskip("jupyterlab")
    url = f"http://{LOOPBACK}:{machine.ports[8888]}/api/contents"
    with machine.start(*machine.service("notebook")) as notebook:
        wait_until(lambda: is_listening(machine.ports[8888]), notebook)
        assert (status_of(url), status_of(f"{url}?token={TOKEN}")) == (403, 200)
        assert notebook.hosts() == {LOOPBACK}


def closed(schema):
    """The operator's schema lets misspelt keys pass."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        if schema.get("format") == "int-or-string":
            schema["type"] = ["integer", "string"]
    return schema


def test_the_dask_job_meets_the_operators_schema():
    wheels = sorted((ROOT / "build/schemas").glob("dask_kubernetes-*.whl"))
    if not wheels:
        pytest.skip("needs: pip download --no-deps --dest build/schemas dask-kubernetes")
    with zipfile.ZipFile(wheels[-1]) as wheel:
        (name,) = [name for name in wheel.namelist() if name.endswith("crds/daskjob.yaml")]
        definition = yaml.load(wheel.read(name), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    group, (version,) = definition["spec"]["group"], definition["spec"]["versions"]
    assert DASK_JOB["apiVersion"] == f"{group}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft7Validator(schema)
    validator.validate(DASK_JOB["spec"])
    assert not validator.is_valid(json.loads(json.dumps(DASK_JOB["spec"]).replace("envFrom", "x")))


def test_scaling_is_left_to_the_user_and_the_operator():
    assert "worker" not in COMPOSE["job"]["depends_on"]
    ports = DASK_JOB["spec"]["cluster"]["spec"]["scheduler"]["service"]["ports"]
    assert "http-dashboard" in [port["name"] for port in ports]


def test_dask_job_commands(machine):
    cluster = DASK_JOB["spec"]["cluster"]["spec"]
    selector = cluster["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == DASK_JOB["metadata"]["name"]
    parts = []
    for pod in (cluster["scheduler"], cluster["worker"], DASK_JOB["spec"]["job"]):
        (container,) = pod["spec"]["containers"]
        args = [word.replace("my-bucket/points", "dlsddr/points") for word in container["args"]]
        args = [word.replace("my-bucket/", "dlsddr/kubernetes-") for word in args]
        parts.append(
            machine.prepared(args, {e["name"]: e["value"] for e in container.get("env", [])})
        )
    run_on_cluster(machine, *parts)
    assert_clustered("s3://dlsddr/kubernetes-clusters.zarr")


def test_slurm_commands(tmp_path):
    # In place of SLURM, sbatch starts the script here and gives its process id as the job's.
    stand_ins = {
        "sbatch": 'cp "$1" worker.sh; bash worker.sh >log 2>&1 & echo "Submitted batch job $!"',
        "scancel": "true",
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "deploy").symlink_to(DEPLOY)
    np.save(tmp_path / "in.npy", blobs())
    sizes = ["--jobs=1", "--cores=1", "--memory=2GiB", "--queue=short"]
    binds = [f"--interface={loopback_interface()}", f"--dashboard-address={LOOPBACK}:0"]
    command = ["bash", "deploy/slurm/job.sbatch", *sizes, *binds, "cluster", "in.npy", "out.zarr"]
    with Child(command, {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, cwd=tmp_path) as job:
        wait_until((tmp_path / "out.zarr/label").exists, job)
        assert job.hosts() <= {LOOPBACK}
        job.succeeds()
    assert_clustered(tmp_path / "out.zarr")
    script = (tmp_path / "worker.sh").read_text()
    assert "#SBATCH -p short" in script and "export MALLOC_TRIM_THRESHOLD_=" in script
    assert f"tls://{LOOPBACK}:" in script


def loopback_interface():
    interfaces = psutil.net_if_addrs().items()
    return next(name for name, links in interfaces if any(a.address == LOOPBACK for a in links))


def test_the_image_installs_what_exists():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    copied = [path for line in re.findall("COPY (.*)", dockerfile) for path in line.split()[:-1]]
    assert {"pyproject.toml", project["readme"], "dlsddr"} <= set(copied)
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert all((ROOT / path).exists() and f"!{path}" in allowed for path in copied)
    extras = re.search(r'"/src\[(.*)\]"', dockerfile)[1].split(",")
    assert set(extras) <= project["optional-dependencies"].keys()
