"""Taking the templates off the stored maps of a realisation that ran rule by rule. An ensemble does so in memory."""

from collections.abc import Mapping
from functools import cached_property

from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_alm
from cmilc_hpc.results.state import is_current
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_tracers
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted, Subtraction


def simulated_templates(dataset: Dataset, telescope: Telescope, realisation: int) -> dict[str, Array]:
    """Return a realisation's lensing template for each level, if the dataset asks for them."""
    return {name: telescope.lensing_template(realisation, level) for name, level in dataset.simulated_templates.items()}


class StoredSubtraction:
    """Adds to a dataset's spectra what the likelihoods need of the tracers and of the lensing templates."""

    def __init__(self, store: Store, dataset: Dataset, masks: Masks) -> None:
        self._store, self._dataset, self._masks = store, dataset, masks

    @cached_property
    def _bands(self) -> BroadBands:
        return BroadBands(
            self._dataset.binning, self._dataset.analysis.output_beam(), self._masks.estimators["full"].master
        )

    def _array(self, rule: str, name: str) -> Array:
        with self._store.open(Job(rule, self._dataset.folder)) as record:
            return record[name]

    def _templates(self, realisation: int) -> dict[str, Array]:
        dataset = self._dataset
        if dataset.sky is None:
            return {"file": self._array("lensing_template", "alm")} if dataset.lensing_template else {}
        hits = self._array("footprint", "hits") if dataset.has_footprint else None
        return simulated_templates(dataset, Telescope(dataset.sky, dataset.analysis, dataset.pixels, hits), realisation)

    def complete(self, realisation: int, results: Mapping[str, Spectra]) -> dict[str, Spectra]:
        """Return the results with all that can be added. An ensemble of version 0.1.0 has no tracers to add."""
        store, dataset, results = self._store, self._dataset, dict(results)
        job, templates = Job("trace", dataset.folder, realisation), {NO_TEMPLATE, *dataset.fit_settings.templates}
        lacking = [
            key
            for key, one in results.items()
            if dataset.is_traced
            and dataset.methods[key].keeps_cmb
            and not one.error
            and not all(Subtracted.is_in(one, name) for name in templates)
        ]
        if not lacking or (store.plan.is_ensemble(dataset) and not is_current(store, job)):
            return results
        with store.open(job) as record:
            subtraction = Subtraction(self._masks, self._bands, read_tracers(record), self._templates(realisation))
        for key in lacking:
            alm = read_alm(store, Job("recombine", dataset.folder, realisation, key), dataset.halves)
            results[key] = subtraction.measure(results[key], *alm)
        return results
