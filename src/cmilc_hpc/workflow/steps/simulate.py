"""The `simulate` rule: one channel of one realisation, as harmonic coefficients."""

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.sky.cmb import cmb_alm
from cmilc_hpc.sky.draws import gaussian_alm
from cmilc_hpc.sky.noise import noise_amplitude, noise_spectrum
from cmilc_hpc.sphere import observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint


class Telescope:
    """Observes a simulated dataset. Only a survey of part of the sky has to pass through pixels."""

    def __init__(self, dataset: Dataset, hits: Array | None) -> None:
        assert dataset.sky is not None
        self.dataset, self.sky, self.hits = dataset, dataset.sky, hits
        field = dataset.analysis.field
        self.fields = field if hits is None else observation.rows_of(field)

    def _analysed(self, alm: Array, amplitude: Array | float = 1.0) -> Array:
        analysis, nside = self.dataset.analysis, self.dataset.nside
        if self.hits is not None:
            maps = Healpix(nside).synthesise(alm.astype(analysis.complex))
            maps *= amplitude
            iterations = observation.iterations_for(analysis.lmax, nside, analysis.iterations)
            alm = observation.harmonics(
                maps, analysis.field, analysis.lmax, iterations=iterations, inside=self.hits > 0
            )
        return observation.pick(alm, analysis.field).astype(analysis.complex)

    def see(self, alm: Array, key: str) -> Array:
        """Return the field of a sky as a channel measures it, through its beam and the footprint."""
        analysis = self.dataset.analysis
        beam = analysis.beam(self.dataset.channels[key], self.dataset.nside, analysis.lmax)
        return self._analysed(sht.filtered(alm, beam))

    def cmb(self, realisation: int) -> Array:
        """Return the CMB of a realisation."""
        return np.array([cmb_alm(self.sky, realisation, field, self.dataset.analysis.lmax) for field in self.fields])

    def components(self, key: str, realisation: int, cmb: Array, foregrounds: Array) -> dict[str, Array]:
        """Return a channel's components, given its `foregrounds` as it sees them."""
        channel, lmax = self.dataset.channels[key], self.dataset.analysis.lmax

        def noise(component: str) -> Array:
            labels = (self.sky.seed, realisation, component, channel.name)
            alm = [gaussian_alm(noise_spectrum(channel, field, lmax), *labels, field) for field in self.fields]
            return self._analysed(np.array(alm), 1.0 if self.hits is None else noise_amplitude(self.hits))

        found = {"foregrounds": foregrounds, "noise": noise("noise")}
        found["total"] = self.see(cmb, key) + found["noise"] + foregrounds
        if self.sky.splits:
            found["split_difference"] = noise("split_difference")
        return found


def run(step: Step) -> None:
    """Simulate one channel."""
    key, realisation = step.job.key, step.job.realisation or 0
    telescope = Telescope(step.dataset, read_footprint(step))
    with step.read("foregrounds") as foregrounds, step.write() as record:
        components = telescope.components(key, realisation, telescope.cmb(realisation), foregrounds[f"alm/{key}"])
        for component, alm in components.items():
            record[f"alm/{component}"] = alm
