# Inside a Perlmutter allocation, as envs/one_allocation.sbatch starts it. MPI jobs become srun steps.
retries: 2
latency-wait: 20
default-resources:
  site: nersc-allocation
