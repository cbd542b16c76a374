#!/usr/bin/env bash
# Usage: scripts/with-slurm --nodes 3 tests/cluster_trials.sh TRIAL...
# Jobs that cross nodes. Each trial leaves its files in the current folder, and Slurm's record of
# each job NAME in NAME.job, for tests/test_on_several_nodes.py to judge.
set -uo pipefail

root=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")
export PARSHIFT_HPC=$root/hpc
parshift=${PARSHIFT:-$root/.venv/bin/parshift}
sliced=(square --grid 65 --lowest 1500 --quiet)

# job NAME LAUNCHER NODES RANKS WORDS...
job() {
    local name=$1 launcher=(mpirun)
    local batch=(--nodes="$3" --ntasks="$4" --no-requeue --output="$1.out" --error="$1.err")
    [[ $2 == mpirun ]] || launcher=(srun --mpi=pmix --kill-on-bad-exit)
    shift 4
    local id
    id=$(sbatch --parsable "${batch[@]}" --wrap "$(printf '%q ' exec "${launcher[@]}" "$parshift" "$@")")
    await_end "$id"
    scontrol --oneliner show job "$id" >"$name.job"
}

await_end() {
    local deadline=$((SECONDS + 100))
    while [[ -n $(squeue --noheader --jobs="$1") ]]; do
        ((SECONDS < deadline)) || exit 124
        sleep 0.1
    done
}

# await PATTERN [FIND TESTS...]: until such a file exists, for a minute at most.
await() {
    local deadline=$((SECONDS + 60))
    until [[ -n $(find . -path "./$1" "${@:2}" 2>/dev/null) ]] || ((SECONDS > deadline)); do
        sleep 0.01
    done
}

answers() {
    job "$1-doctor" "$1" 3 3 doctor --json
    job "$1-multigrid" "$1" 2 3 solve square --grid 641 --lowest 3 --solver multigrid -o "$1-multigrid.h5"
    job "$1-splines" "$1" 2 2 solve disk --lowest 1 --accuracy 1e-8 -o "$1-splines.h5"
    job "$1-slices" "$1" 3 3 solve square --grid 33 --lowest 500 --groups 3 -o "$1-slices.h5"
}

solid() {
    job solid mpirun 3 3 solve ball --lowest 4 --accuracy 1e-6 --solver multigrid -o solid.h5
}

unshared_folder() {
    job unshared-folder mpirun 2 2 solve fichera --grid 385 -o /tmp/r.h5
}

# The script's warning of the time limit is sent by hand, and the job comes back on fewer nodes.
requeue() {
    local id
    id=$(sbatch --parsable --nodes=3 --ntasks=3 "$root/hpc/spectrum.slurm" "${sliced[@]}" -o requeue.h5)
    await 'requeue.h5.partial/slice-*'
    scancel --batch --signal=USR1 "$id"
    while [[ $(squeue --noheader --jobs="$id" --format=%T) == [RC]* ]]; do sleep 0.1; done
    find requeue.h5.partial -name 'slice-*' | wc -l >requeue.kept
    scontrol update JobId="$id" NumNodes=2-2
    await_end "$id"
    scontrol --oneliner show job "$id" >requeue.job
}

# killed NAME LAUNCHER NODE PATTERN WORDS...: cut a node's power once a large such file exists.
killed() {
    job "$1" "$2" 2 2 "${@:5}" --resume -o "$1.h5" &
    await "$4" -size +100k
    kill-node "$3"
    wait $! || exit
    find . -maxdepth 1 -name "$1.h5" >"$1.left"
    job "$1-again" "$2" 2 2 "${@:5}" --resume -o "$1.h5"
}
in_a_solve() { killed killed "$1" "$2" 'killed.h5.partial/slice-*' solve "${sliced[@]}" --groups 2; }
in_a_save() { killed killed "$1" "$2" '.parshift-*.tmp' solve square --grid 1501 --lowest 10; }

for trial; do
    $trial # With its arguments, if it has any.
done
