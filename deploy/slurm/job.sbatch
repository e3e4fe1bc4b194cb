#!/bin/bash
# The client and the scheduler. They submit the workers as jobs of their own. See docs/clusters.md.
# From the repository's root, with the environment active:
#
#   sbatch deploy/slurm/job.sbatch --jobs 4 cluster /scratch/points.zarr /scratch/clusters.zarr
#
#SBATCH --job-name=dlsddr
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue

exec python deploy/slurm/run.py "$@"
