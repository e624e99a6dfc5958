"""The masks of the standard variations, and how the bandpowers of a variation go with those of the baseline."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.harmonic import spectra_matrix
from cmilc_hpc.spectra.bandpowers import Spectra, within
from cmilc_hpc.spectra.masks import COARSE_NSIDE, TAPER_DEG, cleaner_half
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.spectra.robust import RobustBandpowers
from cmilc_hpc.spectra.templates import NO_TEMPLATE
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix

BASELINE, MORE_SKY, OTHER_PIVOTS = "baseline", "more sky", "other pivots"


@dataclass(frozen=True)
class Variation:
    """The bandpowers of one variation, and their covariance, (bin, bin): their `own`, and `with_baseline`."""

    name: str
    bandpowers: RobustBandpowers
    own: Array
    with_baseline: Array

    def arrays(self, index: int) -> dict[str, Array]:
        """Return it as entries of `Spectra.arrays`."""
        named = {"name": np.char.encode([self.name], "utf-8"), "own": self.own, "with_baseline": self.with_baseline}
        return {
            f"varied/{index}/{key}": values for key, values in (named | self.bandpowers.arrays(NO_TEMPLATE)).items()
        }

    @classmethod
    def all_of(cls, spectra: Spectra, bins: Array) -> Iterator["Variation"]:
        """Yield some bins of each that `arrays` put there, in order."""
        for index in sorted({int(name.split("/")[0]) for name in within(spectra.arrays, "varied/")}):
            arrays = within(spectra.arrays, f"varied/{index}/")
            own, with_baseline = (arrays[name][np.ix_(bins, bins)] for name in ("own", "with_baseline"))
            yield cls(
                arrays["name"][0].decode(), RobustBandpowers.of(Spectra(arrays), NO_TEMPLATE, bins), own, with_baseline
            )


def halves_of(mask: Array) -> dict[str, Array]:
    """Return a mask's two halves of equal weight, cut across the direction in which it reaches furthest."""
    coarse = Healpix(COARSE_NSIDE)
    directions, weight = coarse.directions(np.arange(coarse.size)), healpix.resample(mask, coarse) ** 2
    axis = np.linalg.eigh(np.cov(directions.T, aweights=weight))[1][:, -1]
    centre = np.average(directions, axis=0, weights=weight)
    east = np.cross([0, 0, 1], centre) / max(np.hypot(*centre[:2]), 1e-9)
    is_meridional = abs(axis @ east) < 0.5**0.5
    heights = directions @ axis * np.sign(axis[2] if is_meridional else axis @ east)
    is_upper = heights > np.quantile(heights, 0.5, weights=weight, method="inverted_cdf")
    upper = np.clip(healpix.smoothed(1.0 * is_upper, 2 * TAPER_DEG, healpix.nside_of(mask)), 0, 1)
    first, second = ("northern", "southern") if is_meridional else ("eastern", "western")
    return {f"{first} half": mask * upper, f"{second} half": mask * (1 - upper)}


def varied_masks(dimmed: Array, mask: Array, level: Array) -> dict[str, Array]:
    """Return the variations of the `dimmed` mask of `robust`. None reaches beyond the dataset's own `mask`."""
    return {MORE_SKY: mask, "less sky": cleaner_half(dimmed, level), **halves_of(dimmed)}


class MaskPair:
    """How the bandpowers under two masks m and m′ go together.

    It holds K, the `mode_covariance` between them over ⟨m m′⟩² / (⟨m²⟩ ⟨m′²⟩). Masked fields' spectra have that factor.
    """

    def __init__(self, first: Master, second: Master) -> None:
        product = first.masked(second.mask_alm, 2 * sht.lmax_of(first.mask_alm))
        spectrum = sht.cross_spectrum(product, product)
        kernel = sht.coupling_kernel(spectrum, first.lmax) * 4 * np.pi / spectrum[0]
        self._decouplings = first.decoupling, second.decoupling
        rows, columns = (decoupling / decoupling.sum(axis=1, keepdims=True) for decoupling in self._decouplings)
        self._modes = rows @ kernel @ columns.T

    def covariance(self, first: Array, second: Array) -> Array:
        """Return the covariance, (bin, bin), between the splits' cross-spectra of two pairs of maps, (a, b) and (c, d).

        It is K [M_ac M_bd + M_ad M_bc + the same of the differences], with one factor of each product from either bin.
        `first` and `second` are masked: (half, map, coefficient), for the splits' mean and half-difference.
        """
        spectra = np.array([spectra_matrix(ours, theirs) for ours, theirs in zip(first, second, strict=True)])
        rows, columns = (np.einsum("bl,hlij->bhij", decoupling, spectra) for decoupling in self._decouplings)
        return self._modes * np.einsum("bhij,chij->bc", rows, columns[..., ::-1, ::-1]) / 2
