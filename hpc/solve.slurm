#!/bin/bash
# One large solve. The arguments are those of `parshift solve`; see docs/clusters.md.
#
#     sbatch --ntasks=256 hpc/solve.slurm ball --grid 600 --lowest 20
#
#SBATCH --job-name=parshift-solve
#SBATCH --ntasks=64
#SBATCH --mem=0
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=parshift-%j.log
set -euo pipefail

# Slurm runs a copy of this file, so its own path says nothing about where the others are.
hpc=${PARSHIFT_HPC:-$SLURM_SUBMIT_DIR/hpc}
# shellcheck source=hpc/site.sh
source "$hpc/site.sh"

(($#)) || set -- fichera --grid 385 --lowest 10
exec "${launcher[@]}" "$parshift" solve -o "parshift-$SLURM_JOB_ID.h5" "$@"
