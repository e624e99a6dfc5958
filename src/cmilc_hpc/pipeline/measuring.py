"""From the cleaned fields to bandpowers, and to the likelihoods that fit them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import FitSettings, Likelihood, MaskedTheory, Suite
from cmilc_hpc.pipeline.cleaning import failure, recombine
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.splits import SplitEstimator
from cmilc_hpc.spectra.tracers import Tracers, find_tracers, traced_lmax


class KnownCmb(NamedTuple):
    """The CMB of a sky whose total is that, the foregrounds and the noise: whole, and under the mask `full`."""

    alm: Array
    masked: Array


class Spectrometer:
    """Measures the spectra of any method and realisation of a dataset. It keeps the masked probes, which they share."""

    def __init__(self, setup: Setup, estimators: Mapping[str, Estimator]) -> None:
        self._setup, self._estimators, self._splits = setup, estimators, {}
        if setup.is_probed:
            beam, tensor = setup.analysis.output_beam(), setup.analysis.spectra("BB")[1]
            self._splits = {name: SplitEstimator(one.master, beam, tensor) for name, one in estimators.items()}

    def known(self, cmb: Array) -> KnownCmb:
        """Mask the CMB that all channels hold, once for all methods."""
        return KnownCmb(cmb, self._estimators["full"].masked(cmb))

    def measure(self, parts: Sequence[Cleaned], cmb: KnownCmb | None = None) -> Spectra:
        """Return the alm and the bandpowers of every component, from a method's scales.

        The weights keep the CMB, and all else is linear. So with a known `cmb`, the scales need not hold the noise.
        """
        if error := failure(parts):
            return Spectra(error=error)
        setup, full, alm = self._setup, self._estimators["full"], recombine(self._setup, parts)
        masked = {name: full.masked(one) for name, one in alm.items()}
        if cmb is not None:
            alm["noise"] = alm["total"] - alm["foregrounds"] - cmb.alm
            masked["noise"] = masked["total"] - masked["foregrounds"] - cmb.masked
        arrays = {f"bandpowers/{name}": full.of_masked(one) for name, one in masked.items()}
        arrays["mean_weights"] = np.zeros((len(parts), len(setup.channels)))
        for row, part, keys in zip(arrays["mean_weights"], parts, setup.scale_channels, strict=True):
            row[[key in keys for key in setup.channels]] = part.mean_weights
        differences = [name for name in DIFFERENCES if name in alm]
        if len(differences) > 1:
            arrays["splits/differences"] = np.array([len(differences)])
        responses = [part.responses for part in parts if part.responses is not None]
        arrays |= {f"splits/{mask}/ilc_share": splits.ilc_bias(responses) for mask, splits in self._splits.items()}
        for mask, splits in self._splits.items() if differences else ():
            powers = [
                arrays[f"bandpowers/{name}"] if mask == "full" else self._estimators[mask].bandpowers(alm[name])
                for name in (setup.halves[0], *differences)
            ]
            arrays[f"splits/{mask}/mean"], arrays[f"splits/{mask}/difference"] = powers[0], np.mean(powers[1:], axis=0)
            arrays[f"splits/{mask}/unevenness"] = splits.noise_inhomogeneity(alm["split_difference"])
        arrays |= {f"alm/{name}": values for name, values in alm.items()}
        arrays |= {f"charts/{scale}": part.chart for scale, part in enumerate(parts) if part.chart is not None}
        return Spectra(arrays, tuple(part.reason for part in parts))


def trace(setup: Setup, masks: Masks, binning: Binning, alm: Callable[[str, str, int], Array]) -> Tracers:
    """Return the foregrounds' tracers. `alm` gives a channel's component at the output beam, up to a band limit."""
    lmax = traced_lmax(binning)
    scales = [setup.scale_channels[scale] for scale in setup.analysis.needlets.reaching(lmax)]
    keys = [key for key in setup.channels if all(key in held for held in scales)]
    halves = np.array([[alm(key, half, lmax) for key in keys] for half in setup.halves])
    return find_tracers(halves, masks.estimators["full"].master, binning.lmin)


def masked_theory(setup: Setup, made: Masks, binning: Binning, fit_lmax: int) -> dict[str, MaskedTheory]:
    """Return the theory as each mask sees it."""
    return {
        name: MaskedTheory(setup.analysis, binning, fit_lmax, estimator, made.f_sky)
        for name, estimator in made.estimators.items()
    }


def make_likelihoods(
    setup: Setup, theory: Mapping[str, MaskedTheory], settings: FitSettings, suite: Suite | None = None
) -> dict[str, Likelihood]:
    """Return the likelihoods that the dataset allows, ready to fit any realisation."""
    return {name: LIKELIHOODS[name](theory, settings, suite) for name in setup.likelihoods}
