"""Run a dlsddr command on workers that dask-jobqueue submits to SLURM."""

import argparse
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import dlsddr.cli
from dlsddr.cli.scheduler import ALLOCATOR


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--jobs", type=int, default=4, help="worker jobs to submit")
    add("--cores", type=int, default=16, help="for each job; every core gets a worker process")
    add("--memory", default="24GiB", help="for each job; allow 1 GiB a core or more")
    add("--walltime", default="04:00:00")
    add("--queue", help="the partition")
    add("--account")
    add("--interface", help="the network between the nodes, such as ib0")
    add("--dashboard-address", default="127.0.0.1:8787")
    add("command", nargs=argparse.REMAINDER, help="cluster or ridge, and its arguments")
    arguments = parser.parse_args()
    if not arguments.command:
        parser.error("give a dlsddr command, such as: cluster INPUT OUTPUT")

    cluster = SLURMCluster(
        cores=arguments.cores,
        processes=arguments.cores,
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.queue,
        account=arguments.account,
        interface=arguments.interface,
        scheduler_options={"dashboard_address": arguments.dashboard_address},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        job_script_prologue=[f"export {name}={value}" for name, value in ALLOCATOR.items()],
        # Whoever reaches a scheduler runs code as its owner, and other people use these nodes.
        security=True,
        shared_temp_directory=str(Path.cwd()),
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=arguments.jobs)
        print(f"Dashboard: {client.dashboard_link}", flush=True)
        return dlsddr.cli.main(arguments.command)


if __name__ == "__main__":
    sys.exit(main())
