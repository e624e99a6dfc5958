"""The table of all the auto- and cross-spectra of a list of fields."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.likelihood.base import rows_of
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.sky.cmb import PAIRS
from cmilc_hpc.sky.inputs import FIELDS
from cmilc_hpc.spectra.bandpowers import Map, Masks, Spectra, Spectrum
from cmilc_hpc.spectra.splits import cross_bandpowers

TABLE = "spectra.csv"
THEORIES = ("lensed_theory", "tensor_theory")
COLUMNS = ("spectrum", "ell", *FIELDS, "cross", *THEORIES)


class FieldSpectra:
    """Makes the table's rows. `datasets` and `masks` are by field."""

    def __init__(self, datasets: Mapping[str, Dataset], masks: Mapping[str, Masks]) -> None:
        self._dataset, self._theory = next(iter(datasets.values())), {}
        for field, dataset in datasets.items():
            analysis = dataset.analysis
            self._theory[2 * field] = masked_theory(dataset, masks[field], dataset.fit_lmax)["full"].bandpowers
            for pair, estimator in masks[field].pairs.items():
                # Parity leaves no TB and no EB.
                spectra = analysis.spectra(pair) if pair in PAIRS else np.zeros((2, analysis.lmax + 1))
                self._theory[pair] = spectra @ estimator.master.windows.T * estimator.transfer / estimator.transfer[0]

    def _columns(self, spectra: Spectra, pair: str) -> dict[str, Array]:
        first, second = pair[0], pair[1]
        components = (component for component in FIELDS if component in self._dataset.components)
        columns = {name: spectra[Spectrum(Map(name, first), Map(name, second))] for name in components}
        if self._dataset.split_weights and first == second:
            columns["cross"] = cross_bandpowers(spectra.of_field(first)).cross
        elif self._dataset.split_weights:
            columns["cross"] = spectra.arrays[f"pairs/{pair}/cross"]
        return columns

    def rows(self, spectra: Spectra, *, with_theory: bool) -> Iterator[dict[str, Any]]:
        """Yield a row for each spectrum and bin of one method."""
        for pair in sorted(self._theory, key=lambda pair: (pair[0] != pair[1], *map("TEB".index, pair))):
            theory = dict(zip(THEORIES, self._theory[pair], strict=True)) if with_theory else {}
            for row in rows_of(ell=self._dataset.binning.centres, **self._columns(spectra, pair), **theory):
                yield row | {"spectrum": pair}
