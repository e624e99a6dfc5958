# A conda environment for a laptop or workstation: conda env create -f envs/environment.yaml
name: cmilc-hpc
channels: [conda-forge]
dependencies:
  - python>=3.11
  - mpich
  - mpi4py
  - pip
  - pip:
      - ..[pysm]
