"""Polarised points on the sphere: their E and B modes, and taking them off a field whatever their Q and U are."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht

# The relative error of ducc0's transforms at arbitrary points, which is below that of single precision.
ACCURACY = 1e-7
# A point's profile is tabulated at so many angles for each multipole, which makes its interpolation good to 1e-5.
ANGLES_PER_MULTIPOLE = 300
# A numerical guard, as a share of one point's response, for points that are too close to be told apart.
RIDGE = 1e-4


def angles_of(directions: Array) -> Array:
    """Return the colatitude and the longitude of unit vectors, in radians: (point, 3) → (point, 2)."""
    return ducc0.healpix.vec2ang(directions)


def axes_at(directions: Array) -> Array:
    """Return the unit vectors towards the south and the east, along which Q and U are defined: (2, point, 3)."""
    theta, phi = angles_of(directions).T
    south = np.column_stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    return np.array([south, np.cross(directions, south)])


def evaluate(alm: Array, directions: Array) -> Array:
    """Return Q and U of E and B modes in some directions: (2, coefficient), (point, 3) → (2, point)."""
    settings = {"spin": 2, "lmax": sht.lmax_of(alm), "epsilon": ACCURACY, "nthreads": sht.ALL_THREADS}
    return ducc0.sht.synthesis_general(alm=alm.astype(complex), loc=angles_of(directions), **settings)


def harmonics(fluxes: Array, directions: Array, lmax: int) -> Array:
    """Return E and B of points whose Q and U integrate to `fluxes`: (2, point), (point, 3) → (2, coefficient)."""
    settings = {"spin": 2, "lmax": lmax, "epsilon": ACCURACY, "nthreads": sht.ALL_THREADS}
    return ducc0.sht.adjoint_synthesis_general(map=np.ascontiguousarray(fluxes), loc=angles_of(directions), **settings)


@dataclass(frozen=True)
class Points:
    """Some `directions`, (point, 3), in which any Q and U may lie, and how those are fitted.

    With T the points' B modes and W the `weights`, (l), the fluxes in a field of B modes b are

        (Tᵀ W T)⁻¹ Tᵀ W b.

    Taking them off is what filling Q and U there would do, with the values that leave the least B. Unlike a fill from
    the neighbours, that turns no E into B. It is linear, so if all channels get the same, every spectrum that an ILC
    nulls keeps its shape.
    """

    directions: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.directions)

    def _weighted(self, b_modes: Array, directions: Array) -> Array:
        """Return Q and U of the weighted B modes."""
        weighted = sht.filtered(b_modes, self.weights)
        return evaluate(np.array([np.zeros_like(weighted), weighted]), directions)

    @cached_property
    def _inverse(self) -> Array:
        """Return (Tᵀ W T)⁻¹, whose rows are all the Q and then all the U.

        In the axes of the great circle through two points, Q answers only to Q, and U to U. Both answers are tabulated
        along the equator.
        """
        lmax = len(self.weights) - 1
        angles = np.linspace(0, np.pi, ANGLES_PER_MULTIPOLE * lmax)
        equator = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
        profiles = self._weighted(harmonics(np.ones((2, 1)), equator[:1], lmax)[1], equator)
        separations = np.arccos(np.clip(self.directions @ self.directions.T, -1, 1))
        along_q, along_u = (np.interp(separations, angles, profile) for profile in profiles)
        south, east = axes_at(self.directions) @ self.directions.T
        turns = 2 * np.arctan2(east, south) * ~np.eye(len(self), dtype=bool)
        cos, sin = np.cos(turns), np.sin(turns)
        q_to_u = along_q * sin * cos.T - along_u * cos * sin.T
        gram = np.block(
            [
                [along_q * cos * cos.T + along_u * sin * sin.T, q_to_u.T],
                [q_to_u, along_q * sin * sin.T + along_u * cos * cos.T],
            ]
        )
        return np.linalg.inv(gram + RIDGE * profiles[0, 0] * np.eye(len(gram)))

    def fluxes(self, b_modes: Array) -> Array:
        """Return the points' Q and U, (2, point), in the unit of some B modes with no beam, times sr."""
        return (self._inverse @ self._weighted(b_modes, self.directions).ravel()).reshape(2, -1)

    def part_of(self, b_modes: Array, beam: Array) -> Array:
        """Return the E and B, (2, coefficient), that the points have in a field with a `beam`, to its band limit."""
        inverse_beam = np.divide(1, beam, out=np.zeros(len(beam)), where=beam > 0)[: len(self.weights)]
        fluxes = self.fluxes(sht.filtered(b_modes, inverse_beam))
        return sht.filtered(harmonics(fluxes, self.directions, len(beam) - 1), beam)
