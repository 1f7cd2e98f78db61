#!/bin/bash
# Weak and strong scaling of the 3D pump, on FEWEST ranks, twice as many, and so on up to the job's:
#     scripts/with-stack sbatch --ntasks=512 jobscripts/scaling.sh DIR [FEWEST] [UNKNOWNS_A_RANK]
# Submit it from the checkout. DIR is on a shared file system, and gets the meshes and the tables.
# Let FEWEST be a full node: fewer ranks have more of the memory's bandwidth each.
#SBATCH --job-name=thermoflow-scaling
#SBATCH --ntasks=32
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
set -euo pipefail

out=${1:?name a folder for the results} fewest=${2:-1} share=${3:-20000}
most=${SLURM_NTASKS:?submit this with sbatch}
if ! [[ $fewest$share =~ ^[0-9]+$ ]] || ((fewest < 1 || fewest > most || share < 1)); then
    echo "error: give FEWEST from 1 to the job's $most ranks, and a whole UNKNOWNS_A_RANK" >&2
    exit 2
fi

# These suit a workstation, and come along from a shell that scripts/with-stack has started.
unset OMPI_MCA_rmaps_base_oversubscribe OMPI_MCA_mpi_yield_when_idle
# This srun suits Open MPI. Cray MPICH takes a plain srun, and other libraries their own mpiexec.
read -ra launcher <<<"${LAUNCHER:-srun --mpi=pmix --distribution=block,Pack}"

# measure RANKS UNKNOWNS: print one run's figures.
measure() {
    local ranks=$1 coarse=$2 halvings=0
    # One rank makes the mesh, so a large one is made coarse, and refined once it is distributed.
    while ((coarse > 2000000)); do
        coarse=$((coarse / 8)) halvings=$((halvings + 1))
    done
    local mesh=$out/mesh-$coarse.h5
    [[ -e $mesh ]] || "${launcher[@]}" -n 1 python benchmarks/scaling.py mesh $coarse "$mesh" >&2
    "${launcher[@]}" -n "$ranks" python benchmarks/scaling.py measure "$mesh" mesh.refine=$halvings
}

mkdir -p "$out"
rm -f "$out"/{weak,strong}.jsonl
measure $((most < 2 ? 1 : 2)) 8000 >/dev/null # This compiles the kernels.

# Weak scaling keeps each rank's share. Strong scaling keeps the whole: at first each rank has up
# to eight times that share, and the series ends before one has less than an eighth of it.
whole=$((share * (8 * fewest < most ? 8 * fewest : most)))
for ((ranks = fewest; ranks <= most; ranks *= 2)); do
    measure $ranks $((share * ranks)) >>"$out/weak.jsonl"
    if ((ranks <= 64 * fewest)); then measure $ranks $whole >>"$out/strong.jsonl"; fi
done

for kind in weak strong; do
    echo "$kind scaling"
    python benchmarks/scaling.py table "$out/$kind.jsonl" | tee "$out/$kind.txt"
done
