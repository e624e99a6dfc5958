# Any Slurm cluster. Copy this folder, and fill in what your site needs.
executor: slurm
jobs: 50
cores: 16          # the most that one group of small jobs takes
local-cores: 2
retries: 2
latency-wait: 20
slurm-status-command: squeue
default-resources:
  site: slurm
  disk_mb: 0       # no job uses a node's own disk
  # slurm_account: my_project
  # slurm_partition: compute
