"""The table of all the auto- and cross-spectra of a list of fields."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.likelihood.base import rows_of
from cmilc_hpc.sky.cmb import PAIRS
from cmilc_hpc.sky.inputs import FIELDS
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.spectra.splits import cross_bandpowers

TABLE = "spectra.csv"
THEORIES = ("lensed_theory", "tensor_theory")
COLUMNS = ("spectrum", "ell", *FIELDS, "cross", *THEORIES)


class FieldSpectra:
    """Makes the table's rows. `estimators` are those of each field."""

    def __init__(self, dataset: Dataset, estimators: Sequence[Masks]) -> None:
        self._dataset, self._theory = dataset, {}
        for view, masks in zip(dataset.views, estimators, strict=True):
            theory = pipeline.masked_theory(view, masks, view.binning, view.fit_lmax)["full"]
            self._theory[2 * view.analysis.field] = theory.bandpowers
            for pair, one in masks.pairs.items():
                # Parity leaves no TB and no EB.
                spectra = view.analysis.spectra(pair) if pair in PAIRS else np.zeros((2, view.analysis.lmax + 1))
                self._theory[pair] = spectra @ one.master.windows.T * one.transfer / one.transfer[0]

    def _columns(self, spectra: Spectra, pair: str) -> dict[str, Array]:
        if pair[0] != pair[1]:
            return spectra.within(f"pairs/{pair}/").arrays
        own = spectra.within(self._dataset.view(pair[0]).group)
        found = {name: own.arrays[f"bandpowers/{name}"] for name in FIELDS if name in self._dataset.components}
        return found | ({"cross": cross_bandpowers(own).cross} if self._dataset.split_weights else {})

    def rows(self, spectra: Spectra, *, with_theory: bool) -> Iterator[dict[str, Any]]:
        """Yield a row for each spectrum and bin of one method."""
        for pair in sorted(self._theory, key=lambda pair: (pair[0] != pair[1], *map("TEB".index, pair))):
            theory = dict(zip(THEORIES, self._theory[pair], strict=True)) if with_theory else {}
            for row in rows_of(ell=self._dataset.binning.centres, **self._columns(spectra, pair), **theory):
                yield row | {"spectrum": pair}
