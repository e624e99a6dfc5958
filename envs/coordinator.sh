#!/bin/bash
# What envs/scrontab starts: coordinator.sh ENVIRONMENT CONFIG [snakemake options]
#
# A run that was killed, or met this job's time limit, is resumed. One that ended, well or badly, or that you cancelled,
# leaves CONFIG.ended, so that it is not charged again and again. Delete that file or edit the config to start another.
set -eo pipefail

config=${2:?name the environment and the config}
[[ $config.ended -nt $config ]] && exit
source "$1/bin/activate"
export NERSC_ACCOUNT=${NERSC_ACCOUNT:-$SLURM_JOB_ACCOUNT}
limit=${SLURM_JOB_END_TIME-}
unset "${!SLURM_@}" # The jobs would inherit the memory and the log mode of this one.

finish() {
    # scancel and the time limit send the same signal, so only the clock tells them apart.
    if [[ $limit ]] && (($(date +%s) > limit - 60)); then
        exit "$1"
    fi
    case $1 in
    0 | 1) echo "$(date): exit status $1" >"$config.ended" ;;
    130 | 143) echo "$(date): cancelled" >"$config.ended" ;;
    esac # With 2, nothing was submitted. With any other, the run was killed.
    exit "$1"
}

cmilc run "$config" "${@:3}" --profile nersc &
run=$!
# The run needs a moment to cancel its jobs, and Slurm may kill this script meanwhile. So it is marked first.
trap '(finish 143) || true; kill $run 2>/dev/null || true; wait $run || true; exit 143' INT TERM
status=0
wait $run || status=$?
finish $status
