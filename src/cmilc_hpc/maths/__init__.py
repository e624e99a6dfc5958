"""The maths: arrays in, arrays out. Nothing here knows of files, configs, MPI or Snakemake."""
