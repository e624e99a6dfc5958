"""The needlet maps of one scale as one rank holds them, and the way from cleaned maps back to harmonics."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc.scale import Reader, Scale
from cmilc_hpc.sphere import sht

# Before a component's name, this stands for its needlet maps of Q and U, on a `StokesGrid`.
STOKES = "QU/"


class ScaleMaps:
    """What the weights act on: each component's maps of the field, (channel, ring, longitude), on this rank's `grid`.

    A solver that acts on something else subclasses it. If that is `polarised`, needlet maps of Q and U are made too.
    """

    polarised: ClassVar[bool] = False

    def __init__(self, scale: Scale, components: Sequence[str], read: Reader, comm: Communicator) -> None:
        whole = scale.needlets.grid(scale.index)
        self.scale, self.components, self.comm, self._read = scale, components, comm, read
        self.rings = comm.rings(len(whole.theta))
        self.grid = whole.part(self.rings)

    def read(self, component: str, part: slice) -> Array:
        """Return a component on some of this rank's rings."""
        rings = self.rings[part]
        runs = np.split(rings, np.flatnonzero(np.diff(rings) > 1) + 1)
        pieces = [self._read(component, slice(run[0], run[-1] + 1)) for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    @cached_property
    def total(self) -> Array:
        """Return the component from which the weights are found. It alone is held."""
        return self.read("total", slice(None))

    def whole(self, component: str) -> Array:
        """Return a component on all of this rank's rings."""
        return self.total if component == "total" else self.read(component, slice(None))

    def block(self, part: slice) -> Array:
        """Return every component on some rings, as (component, channel, ring, longitude)."""
        return np.stack([self.total[:, part] if name == "total" else self.read(name, part) for name in self.components])

    def harmonics(self, maps: Array) -> Array:
        """Return the scale's share of the field, from every rank's cleaned maps."""
        return self.windowed(self.grid.analyse(maps, self.scale.needlets.limit(self.scale.index)))

    def windowed(self, alm: Array) -> Array:
        """Add up every rank's coefficients, and apply the window a second time. Only rank 0 gets them."""
        alm, window = self.comm.sum_to_first(alm), self.scale.needlets.window(self.scale.index)
        return sht.filtered(alm, window) if self.comm.rank == 0 else alm[..., :0].copy()
