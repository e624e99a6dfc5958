# Inside a Perlmutter allocation, as envs/one_allocation.sbatch starts it. Jobs become srun steps, sized to the allocation.
retries: 2
latency-wait: 20
default-resources:
  site: nersc-allocation
  disk_mb: 0       # no job uses a node's own disk
