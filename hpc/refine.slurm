#!/bin/bash
# A refinement study. It requeues itself at its time limit and keeps the finished grids. The
# arguments are those of `parshift refine`; see docs/clusters.md.
#
#     sbatch hpc/refine.slurm fichera --lowest 3 --accuracy 1e-5 -o fichera.h5
#
#SBATCH --job-name=parshift-refine
#SBATCH --ntasks=64
#SBATCH --mem=0
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --output=parshift-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
set -euo pipefail

# Slurm runs a copy of this file, so its own path says nothing about where the others are.
hpc=${PARSHIFT_HPC:-$SLURM_SUBMIT_DIR/hpc}
# shellcheck source=hpc/site.sh
source "$hpc/site.sh"
# shellcheck source=hpc/requeue.sh
source "$hpc/requeue.sh"

(($#)) || set -- lshape --lowest 10 --accuracy 1e-7
run_or_requeue "${launcher[@]}" "$parshift" refine --resume -o "parshift-$SLURM_JOB_ID.h5" "$@"
