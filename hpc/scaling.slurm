#!/bin/bash
# One solve on 1, 2, 4, ... ranks, up to the whole allocation, and a summary table. Strong scaling
# keeps the grid; weak scaling grows it with the ranks. See docs/clusters.md.
#
#     sbatch hpc/scaling.slurm strong|weak GRID [ARGUMENTS OF parshift solve, WITHOUT A GRID]
#     sbatch hpc/scaling.slurm weak 129 fichera --lowest 10
#
#SBATCH --job-name=parshift-scaling
#SBATCH --ntasks=64
#SBATCH --mem=0
#SBATCH --exclusive
#SBATCH --time=02:00:00
#SBATCH --output=parshift-%j.log
set -euo pipefail

# Slurm runs a copy of this file, so its own path says nothing about where the others are.
hpc=${PARSHIFT_HPC:-$SLURM_SUBMIT_DIR/hpc}
# shellcheck source=hpc/site.sh
source "$hpc/site.sh"

if [[ ! ${1-} =~ ^(strong|weak)$ || ! ${2-} =~ ^[0-9]+$ ]]; then
    echo "scaling.slurm needs strong or weak, then the nodes along the longest side" >&2
    exit 2
fi
kind=$1 grid=$2
shift 2
(($#)) || set -- fichera --lowest 10

counts=()
for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do counts+=("$ranks"); done
counts+=("$SLURM_NTASKS")

folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"
finished=()
for ranks in "${counts[@]}"; do
    if [[ $kind == weak && $ranks != 1 ]]; then
        grid=$(python3 "$hpc/scaling.py" grid "${finished[0]}" "$ranks")
    fi
    run=$folder/ranks-$ranks.json
    "${launcher[@]}" -n "$ranks" "$parshift" solve --json --grid "$grid" "$@" >"$run"
    finished+=("$run")
    # Written after every run, so that a failure or the time limit leaves the table so far.
    python3 "$hpc/scaling.py" table "${finished[@]}" >"$folder/summary.md"
done
cat "$folder/summary.md"
