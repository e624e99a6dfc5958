"""What an instrument measures of a simulated sky."""

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import cmb_alm
from cmilc_hpc.sky.draws import gaussian_alm
from cmilc_hpc.sky.noise import noise_amplitude, noise_spectrum
from cmilc_hpc.sky.settings import Sky
from cmilc_hpc.sphere import observation, sht
from cmilc_hpc.sphere.pixelisation import Pixelisation


class Telescope:
    """Observes one sky. Only a survey of part of it, with the HEALPix map `hits`, has to pass through pixels."""

    def __init__(self, sky: Sky, analysis: Analysis, pixels: Pixelisation, hits: Array | None) -> None:
        self.sky, self.analysis, self.pixels, self.hits = sky, analysis, pixels, hits
        self.fields = analysis.field if hits is None else observation.rows_of(analysis.field)

    def _analysed(self, alm: Array, amplitude: Array | float = 1.0) -> Array:
        analysis = self.analysis
        if self.hits is not None:
            maps = self.pixels.synthesise(alm.astype(analysis.complex))
            maps *= amplitude
            alm = analysis.harmonics(maps, self.pixels, self.hits > 0)
        return observation.pick(alm, analysis.field).astype(analysis.complex)

    def see(self, alm: Array, channel: Channel) -> Array:
        """Return the field of a sky as a channel measures it, through its beam and the footprint."""
        return self._analysed(sht.filtered(alm, self.analysis.beam(channel, self.pixels, self.analysis.lmax)))

    def cmb(self, realisation: int) -> Array:
        """Return the CMB of a realisation."""
        return np.array([cmb_alm(self.sky, realisation, field, self.analysis.lmax) for field in self.fields])

    def components(self, channel: Channel, realisation: int, cmb: Array, foregrounds: Array) -> dict[str, Array]:
        """Return a channel's components, given its `foregrounds` as it sees them."""

        def noise(component: str) -> Array:
            labels, lmax = (self.sky.seed, realisation, component, channel.name), self.analysis.lmax
            alm = [gaussian_alm(noise_spectrum(channel, field, lmax), *labels, field) for field in self.fields]
            return self._analysed(np.array(alm), 1.0 if self.hits is None else noise_amplitude(self.hits))

        found = {"foregrounds": foregrounds, "noise": noise("noise")}
        found["total"] = self.see(cmb, channel) + found["noise"] + foregrounds
        if self.sky.splits:
            found["split_difference"] = noise("split_difference")
        return found
