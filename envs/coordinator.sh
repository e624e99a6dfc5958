#!/bin/bash
# What envs/scrontab starts: coordinator.sh ENVIRONMENT CONFIG [snakemake options]
#
# A run that was killed is resumed. One that ended, well or badly, leaves CONFIG.ended, so that failing jobs are not
# charged again and again. Delete that file or edit the config to start another.
set -eo pipefail

config=${2:?name the environment and the config}
[[ $config.ended -nt $config ]] && exit
source "$1/bin/activate"
export NERSC_ACCOUNT=${NERSC_ACCOUNT:-$SLURM_JOB_ACCOUNT}
unset "${!SLURM_@}" # The jobs would inherit the memory and the log mode of this one.

status=0
cmilc run "$config" "${@:3}" --profile nersc || status=$?
if ((status < 2)); then # With 2, nothing was submitted. Beyond that, the run was killed.
    echo "$(date): exit status $status" >"$config.ended"
fi
exit $status
