"""A simulated dataset held in memory, for the validations that step into the pipeline where no config can."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.templates import Subtraction
from cmilc_hpc.sphere import sht


def dataset_of(given: dict[str, Any], **settings: Any) -> Dataset:
    """Return the dataset of a config that holds no other."""
    return make_plan(validate({"datasets": {"d": given}, **settings}, "config")).datasets["d"]


class Simulation:
    """What a dataset's realisations share."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.telescope = dataset, Telescope(dataset.sky, dataset.analysis, dataset.pixels, None)
        self.foregrounds, survey = pipeline.observe_galaxy(dataset, self.telescope, dataset.galaxy)
        mask = pipeline.choose_mask(dataset, survey, None, (), 0)[0]
        self.masks = pipeline.make_masks(dataset, mask, survey.level, None, dataset.binning)[0]
        self.theory = pipeline.masked_theory(dataset, self.masks, dataset.binning, dataset.fit_lmax)
        self.scales = pipeline.make_scales(dataset, None, None)
        self._spectrometer = pipeline.Spectrometer(dataset, self.masks.estimators)
        self._bands = BroadBands(dataset.binning, dataset.analysis.output_beam(), self.masks.estimators["full"].master)

    def measure(
        self, channels: Mapping[str, pipeline.Components], method: str, templates: Mapping[str, Array]
    ) -> Spectra:
        """Clean one realisation, and return all that `data` and `marginal` need of it."""
        dataset = self.dataset
        solved = pipeline.solve_all(dataset, self.scales, [method], partial(pipeline.needlet_maps, dataset, channels))
        spectra = self._spectrometer.measure(solved[method])
        tracers = pipeline.trace(
            dataset, self.masks, dataset.binning, lambda key, half, lmax: sht.resize(channels[key][half], lmax)
        )
        halves = (spectra.arrays[f"alm/{half}"] for half in dataset.halves)
        return Subtraction(self.masks, self._bands, tracers, templates).measure(spectra, *halves)
