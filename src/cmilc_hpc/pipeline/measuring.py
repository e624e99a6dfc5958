"""From one method's cleaned scales to its maps, and to the bandpowers that every method has."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.pipeline.cleaning import add_up
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.inputs import FIELDS
from cmilc_hpc.spectra.bandpowers import Map, MaskedMaps, Masks, Spectra, Spectrum, group_of
from cmilc_hpc.spectra.splits import SplitEstimator


class KnownCmb(NamedTuple):
    """The CMB of a sky whose total is that, the foregrounds and the noise: whole, and under the mask `full`."""

    alm: Array
    masked: Array


class MethodMeasurement:
    """Measures any method and realisation of a dataset. It keeps the masked probes of the ILC bias, which they share.

    `setups` and `masks` are by field, with the main field first.
    """

    def __init__(self, setups: Mapping[str, Setup], masks: Mapping[str, Masks]) -> None:
        self._setups, self._masks, self._main_field = setups, masks, next(iter(setups))
        self._split_estimators = {
            field: {
                mask: SplitEstimator(estimator.master, setup.analysis.output_beam(), setup.analysis.spectra("BB")[1])
                for mask, estimator in masks[field].estimators.items()
                if setup.is_probed
            }
            for field, setup in setups.items()
        }

    def measure(self, scales: Mapping[str, Sequence[Cleaned]], cmb: Mapping[str, KnownCmb]) -> Spectra:
        """Return each field's maps and their spectra, and the spectra between the fields.

        The weights keep the CMB, and all else is linear. So where the `cmb` is known, the cleaned noise is the total
        less the foregrounds and the CMB, with or without a mask, and the scales need not hold it.
        """
        alm: dict[Map, Array] = {}
        maps, arrays = MaskedMaps(self._masks, alm.__getitem__), {}
        for field, setup in self._setups.items():
            total, foregrounds, noise = (Map(component, field) for component in FIELDS)
            cleaned = (component for component in setup.components if component != "noise" or field not in cmb)
            alm |= {Map(component, field): add_up(setup, scales[field], component) for component in cleaned}
            if field in cmb:
                alm[noise] = alm[total] - alm[foregrounds] - cmb[field].alm
                maps.held[noise, "full"] = maps.masked(total) - maps.masked(foregrounds) - cmb[field].masked
            for component in setup.components:
                spectrum = Spectrum.auto(component, field)
                arrays[spectrum.array_name(self._main_field)] = maps.bandpowers(spectrum)
            of_field = {f"alm/{component}": alm[Map(component, field)] for component in setup.components}
            of_field |= _of_weights(setup, scales[field]) | self._of_splits(field, scales[field], maps, alm)
            arrays |= {group_of(field, self._main_field) + name: values for name, values in of_field.items()}
        for pair in self._masks[self._main_field].pairs:
            arrays |= self._of_pair(pair, maps)
        reasons = tuple(cleaned.reason for cleaned in scales[self._main_field])
        return Spectra(arrays, reasons, main_field=self._main_field)

    def _of_splits(
        self, field: str, scales: Sequence[Cleaned], maps: MaskedMaps, alm: Mapping[Map, Array]
    ) -> dict[str, Array]:
        """Return, under each mask, the ILC bias and what the splits' cross-spectrum is made of."""
        setup = self._setups[field]
        responses = [cleaned.responses for cleaned in scales if cleaned.responses is not None]
        arrays = {"splits/differences": np.array([len(setup.differences)])} if len(setup.differences) > 1 else {}
        for mask, estimator in self._split_estimators[field].items():
            arrays[f"splits/{mask}/ilc_share"] = estimator.ilc_bias(responses)
            if setup.differences:
                mean, difference = _split_powers(setup, maps, 2 * field, mask)
                arrays[f"splits/{mask}/mean"], arrays[f"splits/{mask}/difference"] = mean, difference
                first_difference = alm[Map(setup.differences[0], field)]
                arrays[f"splits/{mask}/unevenness"] = estimator.noise_inhomogeneity(first_difference)
        return arrays

    def _of_pair(self, pair: str, maps: MaskedMaps) -> dict[str, Array]:
        """Return the spectra between two fields: each whole component's, and the splits' cross-spectrum."""
        setup = self._setups[self._main_field]
        spectra = (_between(pair, component) for component in FIELDS if component in setup.components)
        arrays = {spectrum.array_name(self._main_field): maps.bandpowers(spectrum) for spectrum in spectra}
        if setup.differences:
            mean, difference = _split_powers(setup, maps, pair, "full")
            arrays[f"pairs/{pair}/cross"] = mean - difference
        return arrays


def _between(pair: str, component: str, mask: str = "full") -> Spectrum:
    return Spectrum(Map(component, pair[0]), Map(component, pair[1]), mask)


def _split_powers(setup: Setup, maps: MaskedMaps, pair: str, mask: str) -> tuple[Array, Array]:
    """Return the bandpowers of the splits' mean, and the mean of those of their differences."""
    differences = [maps.bandpowers(_between(pair, difference, mask)) for difference in setup.differences]
    return maps.bandpowers(_between(pair, setup.halves[0], mask)), np.mean(differences, axis=0)


def _of_weights(setup: Setup, scales: Sequence[Cleaned]) -> dict[str, Array]:
    """Return the weights' means over the sky, as (scale, channel), and any diagnostic map of each scale."""
    mean_weights = np.zeros((len(scales), len(setup.channels)))
    for row, cleaned, keys in zip(mean_weights, scales, setup.scale_channels, strict=True):
        row[[key in keys for key in setup.channels]] = cleaned.mean_weights
    charts = {f"charts/{scale}": cleaned.chart for scale, cleaned in enumerate(scales) if cleaned.chart is not None}
    return {"mean_weights": mean_weights, **charts}
