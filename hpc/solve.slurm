#!/bin/bash
# One large solve under Slurm. Install first (docs/install.md), then, from the checkout:
#
#     sbatch hpc/solve.slurm
#     sbatch --nodes=8 hpc/solve.slurm ball --grid 600 --lowest 20
#
# The arguments are those of `parshift solve`; the result is parshift-JOBID.h5 unless they hold -o.
# To submit from elsewhere, or use another install, set PARSHIFT to the program's path.
#
#SBATCH --job-name=parshift
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem=0
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=parshift-%j.log
set -euo pipefail

# Load here the modules that were loaded for the install, such as: module load openmpi petsc

# Slurm runs a copy of this file, so its own path says nothing about where the checkout is.
parshift=${PARSHIFT:-$SLURM_SUBMIT_DIR/.venv/bin/parshift}
if ! command -v "$parshift" >/dev/null; then
    echo "no program at $parshift: run scripts/setup, or set PARSHIFT" >&2
    exit 2
fi

(($#)) || set -- fichera --grid 385 --lowest 10
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# mpirun takes its hosts and rank count from the allocation. A bare srun would start separate
# one-rank copies wherever Slurm's default MPI plugin doesn't suit the MPI library.
exec mpirun "$parshift" solve -o "parshift-$SLURM_JOB_ID.h5" "$@"
