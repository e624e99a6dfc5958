# Perlmutter's CPU nodes, with the whole run in one allocation. Set NERSC_ACCOUNT, and see docs/guides/perlmutter.md.
# The limits on jobs, groups and debug_jobs hold where a run falls back on separate jobs.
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
  site: nersc
  slurm_account: $NERSC_ACCOUNT
  disk_mb: 0       # no job uses a node's own disk
  constraint: cpu
  qos: shared      # jobs that outgrow it ask for regular
