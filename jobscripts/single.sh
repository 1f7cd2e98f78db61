#!/bin/bash
# One run that fits within the time limit:
#     scripts/with-stack sbatch jobscripts/single.sh CASE [thermoflow flags]
# If it does not fit, it stops with a checkpoint, and the same command continues it.
#SBATCH --job-name=thermoflow
#SBATCH --ntasks=2
#SBATCH --time=04:00:00

# Kernels are compiled once and cached. Keep the cache on a shared file system that has locks, and
# that the nodes can write to. See "The kernel cache" in docs/clusters.md.
# export FIREDRAKE_CACHE_DIR=$SCRATCH/firedrake-cache

# These suit a workstation, and come along from a shell that scripts/with-stack has started.
unset OMPI_MCA_rmaps_base_oversubscribe OMPI_MCA_mpi_yield_when_idle

# Keep --time-limit some minutes under --time.
# This srun suits Open MPI. Cray MPICH takes a plain srun, and other libraries their own mpiexec.
srun --mpi=pmix thermoflow optimize --resume --time-limit 3.9h "$@"
