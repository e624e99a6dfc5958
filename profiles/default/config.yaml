# Snakemake reads this with any other profile, and it outranks them. The command line outranks both.
keep-going: true
# Outputs are written atomically and carry a stamp, and the outdir has its own lock. Snakemake's locks and records
# live in the working directory, where they outlast a killed run and miss a run from elsewhere.
rerun-triggers: mtime
nolock: true
ignore-incomplete: true
# The ILP scheduler starts a solver at every job's end, which costs as much as a small job.
scheduler: greedy
# All but source-cache, which Snakemake would keep in a home folder that may be full or read-only.
shared-fs-usage:
  [persistence, input-output, software-deployment, software-deployment-cache, sources, storage-local-copies]
# On a cluster, all the cheap jobs of one sky are one submission.
group-components:
  prepare_{dataset}_{realisation}: 1000
  finish_{dataset}_{realisation}: 1000
