#!/bin/bash
# The whole workflow inside one Perlmutter allocation, so that it waits in the queue once:
#
#   sbatch -A "$NERSC_ACCOUNT" envs/one_allocation.sbatch [CONFIG [snakemake options]]
#
# Small jobs run on the first node, and MPI jobs as srun steps on any. If time runs out, submit it again.
#SBATCH --job-name=cmilc
#SBATCH --constraint=cpu
#SBATCH --qos=regular
#SBATCH --nodes=1
#SBATCH --time=00:30:00
set -euo pipefail

config=${1:-config/paper.yaml}
# Slurm counts two logical CPUs to a core.
cores=$((SLURM_JOB_NUM_NODES * SLURM_CPUS_ON_NODE / 2))
# srun would hand the batch job's own layout to every step.
unset SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_NODE SLURM_CPUS_PER_TASK SLURM_MEM_PER_CPU SLURM_MEM_PER_NODE
exec cmilc run "$config" "${@:2}" --profile allocation --cores "$cores"
