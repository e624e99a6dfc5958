# Perlmutter's CPU nodes. Set NERSC_ACCOUNT, and see docs/perlmutter.md.
executor: slurm
jobs: 100
cores: 64          # the most that one group of small jobs takes: half a node, the limit of the shared QOS
local-cores: 2
retries: 2
latency-wait: 20
slurm-status-command: squeue   # with sacct, a cancelled job is waited for without end
default-resources:
  site: nersc
  slurm_account: $NERSC_ACCOUNT
  constraint: cpu
  qos: shared      # MPI jobs that outgrow it ask for regular
