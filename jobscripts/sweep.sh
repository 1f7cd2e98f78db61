#!/bin/bash
# One run for each value of a key, side by side, in runs/sweep-0, runs/sweep-1, ...:
#     scripts/with-stack sbatch --array=0-2 jobscripts/sweep.sh CASE controls.heat_flux.penalty 1e-3 1e-4 1e-5
#SBATCH --job-name=thermoflow-sweep
#SBATCH --ntasks=2
#SBATCH --time=04:00:00

# Many jobs that fill one cache at once are safe but slow on a shared file system. Either run one
# value first to fill it, or give each node a cache on its own disk:
# export FIREDRAKE_CACHE_DIR=$TMPDIR/firedrake-cache

# These suit a workstation, and come along from a shell that scripts/with-stack has started.
unset OMPI_MCA_rmaps_base_oversubscribe OMPI_MCA_mpi_yield_when_idle

case=$1 key=$2
shift 2
values=("$@")

# This srun suits Open MPI. Cray MPICH takes a plain srun, and other libraries their own mpiexec.
srun --mpi=pmix thermoflow optimize "$case" --set "$key=${values[SLURM_ARRAY_TASK_ID]}" \
    --out "runs/sweep-$SLURM_ARRAY_TASK_ID" --resume --time-limit 3.9h
