"""Cluster points that lie in S3, and leave the result and its picture there.

    python examples/s3_batch.py s3://bucket/points.zarr s3://bucket/clusters.zarr

Credentials come from the environment (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, say), which
keeps them out of the task graph. If the job is stopped, the same command resumes it.
"""

import argparse
from contextlib import nullcontext

import fsspec
from distributed import Client

import dlsddr

parser = argparse.ArgumentParser(description="Cluster points that lie in S3.")
parser.add_argument("input", help="URL of the points: Zarr, Parquet or CSV")
parser.add_argument("output", help="URL of the result; the picture goes beside it")
parser.add_argument("--endpoint", help="URL of an S3 server other than Amazon's")
parser.add_argument("--scheduler", help="address of a Dask cluster (default: threads)")
arguments = parser.parse_args()

options = {"endpoint_url": arguments.endpoint} if arguments.endpoint else {}
picture = arguments.output.rstrip("/").removesuffix(".zarr") + ".png"

with Client(arguments.scheduler) if arguments.scheduler else nullcontext():
    result = dlsddr.cluster(arguments.input, arguments.output, storage_options=options)
    print(f"Cluster sizes: {result['cluster_size'].values.tolist()}")
    figure = dlsddr.plot.result(result)

with fsspec.open(picture, "wb", **options) as file:
    figure.savefig(file, format="png")
print(f"Picture: {picture}")
