#!/bin/bash
# A sweep, whose points go to groups of ranks. It requeues itself at its time limit and carries on.
# The arguments are those of `parshift sweep`; see docs/sweeps.md.
#
#     sbatch hpc/sweep.slurm "ellipse:a,1/a" --vary a=1:2:501 --lowest 50 --accuracy 1e-8 -o levels.h5
#
#SBATCH --job-name=parshift-sweep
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

(($#)) || set -- "ellipse:a,1/a" --vary a=1:2:501 --lowest 50 --accuracy 1e-8
run_or_requeue "${launcher[@]}" "$parshift" sweep --resume -o "parshift-$SLURM_JOB_ID.h5" "$@"
