"""What the pipeline needs to know of the pixels of a map. `healpix.py` and `car.py` are examples."""

import math
from abc import ABC, abstractmethod
from typing import Any

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.sht import ALL_THREADS, lmax_of

# Where there are far more rings than multipoles, ducc0 may sum over fewer and interpolate, which is exact to rounding.
_OPTIONS = {"nthreads": ALL_THREADS, "theta_interpol": True}


def spin_of(fields: Array) -> int:
    """Return the spin of maps or of their coefficients: 0 for one row, and 2 for Q and U, or for E and B."""
    return 2 * (len(fields) - 1)


class Pixelisation(ABC):
    """Pixels on rings of constant latitude. Maps are (1, pixel) for a scalar, and (2, pixel) for Q and U.

    A pixelisation is a frozen dataclass. Its `nside` is that of a HEALPix map of about the same resolution.
    """

    nside: int

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the number of pixels."""

    @property
    @abstractmethod
    def limit(self) -> int:
        """Return the highest l that a map can hold."""

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Return what tells these pixels from any others. The stamps of stored results depend on it."""

    @abstractmethod
    def describe(self) -> str:
        """Return the pixels in a few words, for the user."""

    @abstractmethod
    def rings(self) -> tuple[dict[str, Array], Array]:
        """Return ducc0's `theta`, `nphi`, `phi0` and `ringstart`, and the quadrature weight of each ring's pixels."""

    @abstractmethod
    def directions(self, pixels: Array) -> Array:
        """Return the unit vectors of some pixels' centres: (...) → (..., 3)."""

    @abstractmethod
    def pixels_at(self, directions: Array) -> Array:
        """Return the pixel under each unit vector, or −1 beyond a patch: (..., 3) → (...)."""

    @abstractmethod
    def neighbours(self, pixels: Array) -> Array:
        """Return the eight pixels around each, with −1 where there is none: (...) → (..., 8)."""

    @abstractmethod
    def inside(self, observed: Array, rotation: Array | None = None) -> Array:
        """Return which pixels lie where the HEALPix map `observed`, turned by `rotation`, is true."""

    @abstractmethod
    def window(self, lmax: int, field: str) -> Array:
        """Return the pixel window of T, E or B, for l = 0 ... lmax."""

    @abstractmethod
    def remove_dipole(self, temperature: Array, inside: Array | None) -> None:
        """Subtract, in place, the monopole and dipole that best fit a (1, pixel) map `inside` a footprint."""

    def remove_window(self, maps: Array) -> None:  # noqa: B027
        """Take out, in place, the part of the pixel window that is no function of l."""

    def window_left(self, lmax: int, field: str) -> Array:
        """Return the part of the pixel window that `remove_window` leaves, for l = 0 ... lmax."""
        return self.window(lmax, field)

    @property
    def is_whole(self) -> bool:
        """Say whether the pixels cover the sky."""
        return True

    def mask_nside(self, lmax: int) -> int:
        """Return the nside at which the hit map of maps on these pixels is held."""
        return self.nside

    def misorderings(self, pixels: Array) -> dict[str, Array]:
        """Return, for each ordering that a file may have had unannounced, the indices that then hold these `pixels`."""
        return {}

    @property
    def resolution(self) -> float:
        """Return the square root of a typical pixel's area, in radians."""
        return math.sqrt(math.pi / 3) / self.nside

    def synthesise(self, alm: Array) -> Array:
        """Evaluate (1, coefficient) as a scalar map, or (2, coefficient), E and B, as Q and U."""
        geometry, _ = self.rings()
        return ducc0.sht.synthesis(alm=alm, lmax=lmax_of(alm), spin=spin_of(alm), **_OPTIONS, **geometry)

    def integrate(self, maps: Array, lmax: int) -> Array:
        """Return a_lm = Σ weight · map · conj(Y_lm), of spin 0 or 2: (1 or 2, pixel) → (1 or 2, coefficient)."""
        geometry, weights = self.rings()
        if np.ptp(weights):  # With equal weights, as in HEALPix, the transform is a tenth quicker without them.
            geometry = {**geometry, "ringfactor": weights / weights.max()}
        alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=lmax, spin=spin_of(maps), **_OPTIONS, **geometry)
        alm *= float(weights.max())
        return alm

    def analyse(self, maps: Array, lmax: int, *, iterations: int = 0) -> Array:
        """Return the coefficients of a scalar map, or E and B of Q and U: (1 or 2, pixel) → (1 or 2, coefficient).

        Each Jacobi iteration adds the coefficients of what is still missing from the map. Beyond a patch the map is
        zero. Iterations there would try to undo the cut, so none is made.
        """
        alm = self.integrate(maps, lmax)
        for _ in range(iterations if self.is_whole else 0):
            alm += self.integrate(maps - self.synthesise(alm), lmax)
        return alm
