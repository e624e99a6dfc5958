# Perlmutter, with each job or group of jobs sent to the queue by itself. NERSC prefers the profile nersc.
executor: slurm
jobs: 100
cores: 64          # the most that one group of small jobs takes: half a node, the limit of the shared QOS
local-cores: 2
retries: 2
latency-wait: 20
slurm-status-command: squeue
resources:
  debug_jobs: 5    # the most jobs that the debug QOS takes from one user
default-resources:
  site: nersc-jobs
  slurm_account: $NERSC_ACCOUNT
  disk_mb: 0       # no job uses a node's own disk
  constraint: cpu
  qos: shared      # jobs that outgrow it ask for regular
