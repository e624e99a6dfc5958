"""What a run on a Slurm cluster needs beyond Snakemake's executor."""
