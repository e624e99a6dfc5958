#!/bin/bash
# Install cmilc-hpc on Perlmutter, with mpi4py built against Cray MPICH. From a checkout, on a login node:
#
#   bash envs/perlmutter.sh /global/common/software/$NERSC_ACCOUNT/cmilc
set -eo pipefail # Not -u: the scripts behind `module` read variables that are not set.

prefix=${1:?name the folder of the new environment}
module load python PrgEnv-gnu cray-mpich cpu
python -m venv "$prefix"
# The `mpich` extra must stay out: its MPI does not use the Slingshot network.
MPICC="cc -shared" "$prefix/bin/pip" install --no-cache-dir --no-binary=mpi4py mpi4py
"$prefix/bin/pip" install ".[pysm]"
# Compute nodes read PySM's templates from this cache, and astropy uses it only if the folder exists.
mkdir -p "$SCRATCH/.cache/astropy"
cat >>"$prefix/bin/activate" <<'SETTINGS'
export XDG_CACHE_HOME="$SCRATCH/.cache"
export HDF5_USE_FILE_LOCKING=FALSE
SETTINGS
echo "Now run: source $prefix/bin/activate"
