#!/bin/bash
# A run that is longer than the time limit, and so requeues itself until it is done:
#     scripts/with-stack sbatch jobscripts/requeue.sh CASE DIR [thermoflow flags]
# `thermoflow submit` writes such a script for you. Start from this one to add steps of your own.
#SBATCH --job-name=thermoflow
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit, SLURM sends SIGUSR1 to the ranks, which save and exit with 75.
#SBATCH --signal=USR1@300

# Every attempt reuses the kernels of the first if the cache is on a shared file system.
# export FIREDRAKE_CACHE_DIR=$SCRATCH/firedrake-cache

case=$1 out=$2
shift 2

before=$(ls "$out/checkpoint" 2>/dev/null)
srun --mpi=pmix thermoflow optimize "$case" --out "$out" --resume "$@"
status=$?

# Without a new checkpoint, another attempt would get no further.
if ((status == 75)) && [[ $(ls "$out/checkpoint") != "$before" ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
