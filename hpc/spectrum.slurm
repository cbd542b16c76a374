#!/bin/bash
# A long spectrum, sliced among one group of ranks a node. It requeues itself at its time limit and
# carries on. The arguments are those of `parshift solve`; see docs/clusters.md.
#
#     sbatch hpc/spectrum.slurm stadium --grid 1601 --lowest 20000 -o stadium.h5
#
#SBATCH --job-name=parshift-spectrum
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

(($#)) || set -- stadium --grid 801 --lowest 5000
run_or_requeue "${launcher[@]}" "$parshift" solve --resume --groups "$SLURM_JOB_NUM_NODES" \
    -o "parshift-$SLURM_JOB_ID.h5" "$@"
