"""Stand for Cray MPICH, which aborts in MPI_Init if GPU support is asked for and its GTL library is not linked."""

import os
import sys


def _abort_in_init(event, arguments):
    starts = event == "import" and arguments[0] == "mpi4py.MPI" and sys.modules["mpi4py"].rc.initialize
    if starts and os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1":
        os.write(2, b"MPIDI_CRAY_init: GPU_SUPPORT_ENABLED is requested, but GTL library is not linked\n")
        os._exit(255)


if os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1":
    sys.addaudithook(_abort_in_init)
