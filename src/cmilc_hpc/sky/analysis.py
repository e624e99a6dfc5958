"""The settings that take any channel from its map to needlets."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky import scanning
from cmilc_hpc.sky.channels import FAINTEST_TRANSFER, Channel, gaussian_beam
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sphere import observation
from cmilc_hpc.sphere.needlets import Needlets, beam_ratio
from cmilc_hpc.sphere.pixelisation import Pixelisation
from cmilc_hpc.sphere.scan_filter import ObservationMatrix


@dataclass(frozen=True)
class Analysis:
    """How any channel of a dataset is brought to needlets.

    `field` is T, E or B, and `fwhm_arcmin` is that of the output beam. `double` selects double precision.
    `iterations` are those of a HEALPix analysis, or None to choose them for each map. `pixel_window` says whether
    the maps have one. If some method acts on Q and U, each channel holds `both` E and B, and not the `field` alone.
    """

    field: str
    needlets: Needlets
    fwhm_arcmin: float
    frame: str | None
    double: bool
    iterations: int | None
    pixel_window: bool
    theory: Theory = Theory()
    both: bool = False

    def held(self, alm: Array) -> Array:
        """Return what a channel keeps of a transform, (1 or 2, coefficient): the field alone, or `both` E and B."""
        return alm if self.both else observation.pick(alm, self.field)

    def own(self, alm: Array) -> Array:
        """Return the coefficients of the field alone, from what `held` returned."""
        return observation.pick(alm, self.field) if self.both else alm

    @property
    def lmax(self) -> int:
        """Return the band limit."""
        return self.needlets.lmax

    @property
    def real(self) -> type:
        """Return the type of maps."""
        return np.float64 if self.double else np.float32

    @property
    def complex(self) -> type:
        """Return the type of harmonic coefficients."""
        return np.complex128 if self.double else np.complex64

    @property
    def kept(self) -> Array:
        """Return whether the cleaned maps hold each l from 0 to lmax. Filtered inputs have lost the lowest."""
        return np.arange(self.lmax + 1) >= self.needlets.lmin

    def spectra(self, pair: str) -> tuple[Array, Array]:
        """Return the C_l in uK_CMB² of the lensed CMB and of tensors with r = 1. `pair` is TT, EE, BB or TE."""
        return self.theory.spectra(pair, self.lmax)

    def output_beam(self) -> Array:
        """Return b_l of the cleaned maps, for l = 0 ... lmax."""
        return gaussian_beam(self.fwhm_arcmin, self.lmax, self.field)

    def beam(self, channel: Channel, pixels: Pixelisation, lmax: int) -> Array:
        """Return a channel's beam times its transfer function and any pixel window, for l = 0 ... lmax."""
        beam = channel.beam(lmax, self.field) * channel.transfer(lmax, self.field)
        return beam * pixels.window_left(lmax, self.field) if self.pixel_window else beam

    def beam_ratio(self, channel: Channel, pixels: Pixelisation, limit: int) -> Array:
        """Return the filter from a channel's `beam` to the output beam, for l = 0 ... lmax.

        It is 0 above the map's band `limit`, and wherever the beam or the transfer function is too faint to divide out.
        """
        map_lmax = min(limit, self.lmax)
        beam = np.pad(self.beam(channel, pixels, map_lmax), (0, self.lmax - map_lmax))
        usable = channel.transfer(self.lmax, self.field) >= FAINTEST_TRANSFER
        return beam_ratio(beam * usable * self.kept, self.output_beam())

    def harmonics(
        self, maps: Array, pixels: Pixelisation, inside: Array | None = None, matrix: ObservationMatrix | None = None
    ) -> Array:
        """Return T, or E and B, as far as both `lmax` and the pixels go. `maps` is overwritten.

        If they have passed through a `matrix`, its leak from E to B and its transfer function are taken out.

        Shapes: maps (1 or 2, pixel), and the pixels `inside` a footprint (pixel) → (1 or 2, coefficient).
        """
        lmax = min(self.lmax, pixels.limit)
        if self.pixel_window:
            pixels.remove_window(maps)
        iterations = observation.iterations_for(lmax, pixels.nside, self.iterations)
        if matrix is not None:
            if self.field == "T":
                pixels.remove_dipole(maps, inside)
            return scanning.restored(maps, matrix, inside, lmax, iterations)
        return observation.harmonics(maps, pixels, self.field, lmax, iterations=iterations, inside=inside)
