"""The communicator of an MPI job."""

from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator

NO_MPI = "Install an MPI (on a laptop: pip install mpich), or run on one rank."


class MpiCommunicator(Communicator):
    """All the ranks that the launcher started."""

    def __init__(self, world: Any = None) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise CmilcError(f"mpi4py finds no MPI library. {NO_MPI}") from None
        self._mpi, self._world = MPI, MPI.COMM_WORLD if world is None else world
        self.rank, self.size = self._world.rank, self._world.size

    def sum(self, array: Array) -> Array:
        """Sum with one allreduce."""
        array = np.ascontiguousarray(array)
        self._world.Allreduce(self._mpi.IN_PLACE, array)
        return array

    def sum_to_first(self, array: Array) -> Array:
        """Sum with one reduce."""
        array = np.ascontiguousarray(array)
        values = array.view(array.real.dtype)
        if self.rank == 0:
            self._world.Reduce(self._mpi.IN_PLACE, values)
        else:
            self._world.Reduce(values, None)
        return array

    def collect(self, value: Any) -> list[Any]:
        """Gather with one allgather."""
        return self._world.allgather(value)

    def first(self, count: int) -> Communicator | None:
        """Split the communicator."""
        part = self._world.Split(int(self.rank >= count))
        return MpiCommunicator(part) if self.rank < count else None

    def abort(self) -> None:
        """End every rank, so that none waits for one that has failed."""
        self._world.Abort(1)
