"""What surrounds the jobs of a run: their sizes, the lock, staleness, status, and the link to Snakemake."""
