"""`deploy/slurm` under a real SLURM of its own, on loopback. `make slurm` runs this, as root."""

import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from processes import LOOPBACK, ROOT, Child, free_ports, is_listening, wait_until
from results import assert_same_store, blobs, files

import dlsddr

# The node claims more than this machine may have, so that three jobs fit on it at once.
SETTINGS = """ClusterName=tests
SlurmctldHost={node}({host})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName={node} NodeHostname={host} NodeAddr={host} CPUs=4 RealMemory=10000
PartitionName=short Nodes=ALL Default=YES
"""


def test_a_job_with_two_worker_jobs():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        node, ports = socket.gethostname().partition(".")[0], free_ports(2)
        settings = SETTINGS.format(node=node, host=LOOPBACK, ports=ports, folder=folder)
        (folder / "slurm.conf").write_text(settings)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "deploy").symlink_to(ROOT / "deploy")
        np.save(folder / "in.npy", X := np.tile(blobs(), (50, 1)))
        env = {"SLURM_CONF": str(folder / "slurm.conf")}

        def start(*command):
            return stack.enter_context(Child(command, env, cwd=folder))

        def jobs():
            return subprocess.check_output(["squeue", "--noheader"], env=os.environ | env)

        own = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log"))
        munge = start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *own)
        wait_until((folder / "munge.socket").exists, munge)
        daemons = start("slurmctld", "-D"), start("slurmd", "-D", "-N", node)
        wait_until(lambda: all(map(is_listening, ports)), *daemons)
        assert daemons[0].hosts() | daemons[1].hosts() == {LOOPBACK}
        stack.callback(subprocess.run, ["scancel", "--partition=short"], env=os.environ | env)

        flags = "--jobs=2 --cores=1 --memory=2GiB --interface=lo --dashboard-address=127.0.0.1:0"
        command = "deploy/slurm/job.sbatch", *flags.split(), "cluster", "in.npy", "out.zarr"
        status = start("sbatch", "--wait", *command).wait(240)
        logs = [path.read_text() for path in sorted(folder.glob("slurm-*.out"))]
        assert status == 0, logs
        assert sum("Registered to" in log and "tls://" in log for log in logs) == 2
        wait_until(lambda: not jobs(), *daemons)
        dlsddr.cluster(X, folder / "on-threads.zarr")
        assert_same_store(files(folder / "out.zarr"), files(folder / "on-threads.zarr"))
