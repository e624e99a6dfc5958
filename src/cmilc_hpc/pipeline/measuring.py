"""From one method's cleaned scales to its maps, and to the bandpowers that every method has."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.pipeline.cleaning import add_up
from cmilc_hpc.pipeline.setup import FIT_NOISE, Setup
from cmilc_hpc.sky.inputs import FIELDS
from cmilc_hpc.spectra.bandpowers import SIDES, Map, MaskedMaps, Masks, Spectra, Spectrum, group_of
from cmilc_hpc.spectra.splits import SplitEstimator, independent_count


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

    def measure(self, parts: Sequence[Mapping[str, Sequence[Cleaned]]], cmb: Mapping[str, KnownCmb]) -> Spectra:
        """Return each field's maps and their spectra, and the spectra between the fields.

        `parts` has the scales of each field, for one method or for the two of a cross. The bandpowers of a cross are
        between its two maps. All else is linear in a map or in its weights, and is the mean of the two.
        """
        maps, linear = zip(*(self._maps_of(scales, cmb) for scales in parts), strict=True)
        if len(parts) == 1:
            reasons = tuple(cleaned.reason for cleaned in parts[0][self._main_field])
            return Spectra(linear[0] | self._bandpowers(maps[0], maps[0]), reasons, main_field=self._main_field)
        names = (name for name in linear[0] | linear[1] if "charts/" not in name)
        arrays = {name: np.mean([own[name] for own in linear if name in own], axis=0) for name in names}
        arrays |= self._bandpowers(*maps)
        for side, own_maps, own_linear in zip(SIDES, maps, linear, strict=True):
            own = Spectra(own_linear | self._bandpowers(own_maps, own_maps)).without_maps()
            arrays |= {side + name: values for name, values in own.arrays.items()}
        return Spectra(arrays, main_field=self._main_field)

    def _maps_of(
        self, scales: Mapping[str, Sequence[Cleaned]], cmb: Mapping[str, KnownCmb]
    ) -> tuple[MaskedMaps, dict[str, Array]]:
        """Return one method's maps, and by name all its arrays that are not bandpowers.

        The weights keep the CMB, and all else is linear. So where the `cmb` is known, the cleaned noise is the total
        less the foregrounds and the CMB, with or without a mask, and the scales need not hold it.
        """
        alm: dict[Map, Array] = {}
        maps, arrays = MaskedMaps(self._masks, alm), dict[str, Array]()
        for field, setup in self._setups.items():
            total, foregrounds, noise = (Map(component, field) for component in FIELDS)
            cleaned = (component for component in setup.components if component != "noise" or field not in cmb)
            alm |= {Map(component, field): add_up(setup, scales[field], component) for component in cleaned}
            if FIT_NOISE in scales[field][0].alm:
                alm[Map(FIT_NOISE, field)] = add_up(setup, scales[field], FIT_NOISE)
            if field in cmb:
                alm[noise] = alm[total] - alm[foregrounds] - cmb[field].alm
                maps.held[noise, "full"] = maps.masked(total) - maps.masked(foregrounds) - cmb[field].masked
            of_field = {f"alm/{component}": alm[Map(component, field)] for component in setup.components}
            of_field |= _of_weights(setup, scales[field]) | self._of_splits(field, scales[field], maps)
            arrays |= {group_of(field, self._main_field) + name: values for name, values in of_field.items()}
        return maps, arrays

    def _of_splits(self, field: str, scales: Sequence[Cleaned], maps: MaskedMaps) -> dict[str, Array]:
        """Return, under each mask, the ILC bias and how uneven the noise is."""
        setup = self._setups[field]
        differences = [Map(name, field) for name in setup.differences]
        responses = [cleaned.responses for cleaned in scales if cleaned.responses is not None]
        arrays = {"splits/differences": np.array([len(differences)])} if len(differences) > 1 else {}
        if setup.missing_splits:
            powers = [[maps.bandpowers(Spectrum(first, second)) for first in differences] for second in differences]
            tensor_bins = max(1, np.sum(setup.binning.centres <= setup.pivots_lmax))
            arrays["splits/differences"] = np.array([independent_count(np.array(powers)[..., :tensor_bins])])
        for mask, estimator in self._split_estimators[field].items():
            arrays[f"splits/{mask}/ilc_share"] = estimator.ilc_bias(responses)
            if differences:
                arrays[f"splits/{mask}/unevenness"] = estimator.noise_inhomogeneity(maps.alm[differences[0]])
        return arrays

    def _bandpowers(self, first: MaskedMaps, second: MaskedMaps) -> dict[str, Array]:
        """Return by name the spectra between two methods' maps, which are the same for any method but a cross."""

        def between(pair: str, components: Sequence[str], mask: str = "full") -> Array:
            """Return the mean of some components' bandpowers, with each method taken for each of the two fields."""
            spectra = [Spectrum(Map(name, pair[0]), Map(name, pair[1]), mask) for name in components]
            orders = [(first, second)] if first is second or pair[0] == pair[1] else [(first, second), (second, first)]
            return np.mean([left.bandpowers(spectrum, right) for spectrum in spectra for left, right in orders], axis=0)

        arrays: dict[str, Array] = {}
        for field, setup in self._setups.items():
            group = group_of(field, self._main_field)
            arrays |= {f"{group}bandpowers/{name}": between(2 * field, [name]) for name in setup.components}
            if all(Map(FIT_NOISE, field) in side.alm for side in (first, second)):
                # It differs between the splits, and so is noise to their cross-spectrum.
                fit_noise = between(2 * field, [FIT_NOISE])
                arrays[f"{group}bandpowers/foregrounds"] -= fit_noise
                if "noise" in setup.components:
                    arrays[f"{group}bandpowers/noise"] += fit_noise
            for mask in self._masks[field].estimators if setup.differences else ():
                arrays[f"{group}splits/{mask}/mean"] = between(2 * field, setup.halves[:1], mask)
                arrays[f"{group}splits/{mask}/difference"] = between(2 * field, setup.differences, mask)
        setup = self._setups[self._main_field]
        for pair in self._masks[self._main_field].pairs:
            arrays |= {f"pairs/{pair}/{name}": between(pair, [name]) for name in FIELDS if name in setup.components}
            if setup.differences:
                arrays[f"pairs/{pair}/cross"] = between(pair, setup.halves[:1]) - between(pair, setup.differences)
        return arrays


def _of_weights(setup: Setup, scales: Sequence[Cleaned]) -> dict[str, Array]:
    """Return the weights' means over the sky, as (scale, channel), any diagnostic maps, and any local pivots."""
    mean_weights = np.zeros((len(scales), len(setup.channels)))
    for row, cleaned, keys in zip(mean_weights, scales, setup.scale_channels, strict=True):
        row[[key in keys for key in setup.channels]] = cleaned.mean_weights
    charts = {f"charts/{scale}": cleaned.chart for scale, cleaned in enumerate(scales) if cleaned.chart is not None}
    return {"mean_weights": mean_weights, **charts, **{f"pivots/{name}": fit for name, fit in scales[0].pivots.items()}}
