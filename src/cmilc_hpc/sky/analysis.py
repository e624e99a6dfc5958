"""The settings that take any channel from its map to needlets."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import FAINTEST_TRANSFER, Channel, gaussian_beam
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sphere import observation
from cmilc_hpc.sphere.needlets import Needlets, beam_ratio
from cmilc_hpc.sphere.pixelisation import Pixelisation


@dataclass(frozen=True)
class Analysis:
    """How any channel of a dataset is brought to needlets. `iterations` is None to suit each map.

    If some method acts on Q and U, each channel holds `both` E and B, and not the `field` alone.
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
        """Return what a channel holds of a transform's T, or E and B."""
        return alm if self.both else observation.pick(alm, self.field)

    def own(self, alm: Array) -> Array:
        """Return the field, from what a channel holds."""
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
        """Return which multipoles the cleaned maps hold. Filtered inputs have lost the lowest."""
        return np.arange(self.lmax + 1) >= self.needlets.lmin

    def spectra(self, pair: str) -> tuple[Array, Array]:
        """Return the theory's C_l of the lensed CMB and of tensors with r = 1. `pair` is TT, EE, BB or TE."""
        return self.theory.spectra(pair, self.lmax)

    def output_beam(self) -> Array:
        """Return the beam of the cleaned maps."""
        return gaussian_beam(self.fwhm_arcmin, self.lmax, self.field)

    def beam(self, channel: Channel, pixels: Pixelisation, lmax: int) -> Array:
        """Return all that smooths or filters a channel's map."""
        beam = channel.beam(lmax, self.field) * channel.transfer(lmax, self.field)
        return beam * pixels.window_left(lmax, self.field) if self.pixel_window else beam

    def beam_ratio(self, channel: Channel, pixels: Pixelisation, limit: int) -> Array:
        """Return the filter to the output beam, for a map that holds nothing above `limit`."""
        held = min(limit, self.lmax)
        beam = np.pad(self.beam(channel, pixels, held), (0, self.lmax - held))
        usable = channel.transfer(self.lmax, self.field) >= FAINTEST_TRANSFER
        return beam_ratio(beam * usable * self.kept, self.output_beam())

    def harmonics(self, maps: Array, pixels: Pixelisation, inside: Array | None = None) -> Array:
        """Return T, or E and B, as far as both `lmax` and the pixels go. `maps` is overwritten."""
        lmax = min(self.lmax, pixels.limit)
        if self.pixel_window:
            pixels.remove_window(maps)
        iterations = observation.iterations_for(lmax, pixels.nside, self.iterations)
        return observation.harmonics(maps, pixels, self.field, lmax, iterations=iterations, inside=inside)
