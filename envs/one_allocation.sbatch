#!/bin/bash
# The whole workflow inside one Perlmutter allocation, if you would rather submit it yourself:
#
#   sbatch -A "$NERSC_ACCOUNT" envs/one_allocation.sbatch [CONFIG [snakemake options]]
#
# The jobs are sized to the nodes that you ask for. If time runs out, submit it again.
#SBATCH --job-name=cmilc
#SBATCH --constraint=cpu
#SBATCH --qos=regular
#SBATCH --nodes=1
#SBATCH --time=00:30:00
set -euo pipefail

config=${1:-config/paper.yaml}
# Slurm counts two logical CPUs to a core.
cores=$((SLURM_JOB_NUM_NODES * SLURM_CPUS_ON_NODE / 2))
exec cmilc run "$config" "${@:2}" --profile allocation --cores "$cores"
