"""What the Snakemake rules call: their steps, resources and commands, and the start and end of a run."""
