# shellcheck shell=bash
# For Slurm jobs that ask for SIGUSR1 ahead of their time limit. A requeued job keeps its number,
# and so its output's name and its checkpoint.

most_requeues=${PARSHIFT_REQUEUES:-10}
seconds_to_stop=60

# Run a command, and return its status. If time runs out first, stop it and requeue the job.
run_or_requeue() {
    local run status=0 out_of_time=false
    trap 'out_of_time=true' USR1
    "$@" &
    run=$!
    wait "$run" || status=$? # a trapped signal ends the wait, but not the run
    $out_of_time || return "$status"

    trap '' USR1
    kill -USR1 "$run" 2>/dev/null || true
    # Ranks inside a long factorisation may not stop in time. The checkpoint survives their kill.
    if timeout "$seconds_to_stop" tail --pid="$run" -s 0.1 -f /dev/null && wait "$run"; then
        return 0
    fi
    if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
        echo "out of time after $most_requeues requeues" >&2
    else
        echo "out of time: requeueing job $SLURM_JOB_ID" >&2
        scontrol requeue "$SLURM_JOB_ID" && return 1
    fi
    echo "to carry on, submit again with the same -o (by default parshift-$SLURM_JOB_ID.h5)" >&2
    return 1
}
