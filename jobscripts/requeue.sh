#!/bin/bash
# A run that is longer than the time limit, and so requeues itself until it is done:
#     scripts/with-stack sbatch jobscripts/requeue.sh CASE DIR [thermoflow flags]
# `thermoflow submit` writes a sturdier script for you. Start from this one to add your own steps.
#SBATCH --job-name=thermoflow
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit, SLURM sends SIGUSR1 to the ranks, which save and exit with 75.
#SBATCH --signal=USR1@300

# Every attempt reuses the kernels of the first if the cache is on a shared file system.
# export FIREDRAKE_CACHE_DIR=$SCRATCH/firedrake-cache

# These suit a workstation, and come along from a shell that scripts/with-stack has started.
unset OMPI_MCA_rmaps_base_oversubscribe OMPI_MCA_mpi_yield_when_idle

case=$1 out=$2
shift 2

checkpoints() { echo "$out"/checkpoint/[0-9]*; }

before=$(checkpoints)
# This srun suits Open MPI. Cray MPICH takes a plain srun, and other libraries their own mpiexec.
srun --mpi=pmix thermoflow optimize "$case" --out "$out" --resume "$@"
status=$?

# The first two attempts may be spent on compiling. Later ones must leave a new checkpoint.
if ((status == 75)) && [[ ${SLURM_RESTART_COUNT:-0} -lt 2 || $(checkpoints) != "$before" ]]; then
    for pause in 0 5 15 60; do # A busy controller may not answer at once.
        sleep $pause
        scontrol requeue "$SLURM_JOB_ID" && break
    done
fi
exit $status
