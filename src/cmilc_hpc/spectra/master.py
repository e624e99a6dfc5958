"""MASTER bandpowers of a scalar field under a mask."""

from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import Healpix

NEGLIGIBLE_MASK_POWER = 1e-7
LEAST_INDEPENDENCE = 1e-4


@dataclass(frozen=True)
class Binning:
    """Whole bins of `delta_ell` from `lmin` to `lmax`."""

    lmin: int
    lmax: int
    delta_ell: int

    @property
    def centres(self) -> Array:
        """Return each bin's mean l."""
        count = (self.lmax - self.lmin + 1) // self.delta_ell
        return self.lmin + self.delta_ell * np.arange(count) + (self.delta_ell - 1) / 2

    def members(self) -> Array:
        """Return 1 where l is in a bin, as (bin, l)."""
        return 1.0 * (np.abs(np.arange(self.lmax + 1) - self.centres[:, None]) < self.delta_ell / 2)


@dataclass(frozen=True)
class Master:
    """The estimator for one mask, beam and binning. Bandpowers are D_l = l (l + 1) C_l / 2π, without the beam.

    `decoupling`, (bin, l), turns a masked spectrum into bandpowers. `windows`, (bin, l), turns a theory C_l into
    the bandpowers' expectation.
    """

    mask_alm: Array
    decoupling: Array
    windows: Array
    _maps: dict[int, Array] = field(default_factory=dict, repr=False, compare=False)

    @property
    def lmax(self) -> int:
        """Return the highest l of the estimator."""
        return self.windows.shape[1] - 1

    def masked(self, alm: Array, lmax: int) -> Array:
        """Return the coefficients of mask × field up to `lmax`, on the smallest grid that makes them exact."""
        reach = sht.lmax_of(alm) + lmax
        mask_limit = min(sht.lmax_of(self.mask_alm), reach)
        grid = gauss_legendre(max((reach + mask_limit + 1) // 2, lmax, sht.lmax_of(alm)))
        if reach not in self._maps:
            self._maps[reach] = grid.synthesise(sht.resize(self.mask_alm, mask_limit).astype(alm.dtype))
        maps = grid.synthesise(alm)
        maps *= self._maps[reach]
        return grid.analyse(maps, lmax)

    def decoupled(self, first: Array, second: Array) -> Array:
        """Return the cross bandpowers of two `masked` fields."""
        spectrum = sht.cross_spectrum(first, second)
        return self.decoupling[:, : len(spectrum)] @ spectrum

    def bandpowers(self, alm: Array) -> Array:
        """Return the bandpowers of a full-sky field under the mask."""
        masked = self.masked(alm, self.lmax)
        return self.decoupled(masked, masked)


def mask_harmonics(mask: Array, lmax: int) -> Array:
    """Return the coefficients of a HEALPix mask that matter to fields of band limit `lmax`.

    Those above 2 · lmax couple nothing. A smooth mask is cut sooner, which shrinks every masked transform.
    """
    alm = Healpix.of(mask).analyse(mask[None], 2 * lmax)[0].astype(complex)
    power = (2 * np.arange(2 * lmax + 1) + 1) * sht.cross_spectrum(alm, alm)
    tail = np.cumsum(power[::-1])[::-1]
    return sht.resize(alm, int(np.sum(tail > NEGLIGIBLE_MASK_POWER * tail[0])) - 1)


def build_master(mask_alm: Array, beam: Array, binning: Binning, other: Array | None = None) -> Master:
    """Return the estimator whose bandpowers are exact for a spectrum that is flat in D_l within each bin.

    For a cross-spectrum, the second field may have an `other` mask.
    """
    ell, other = np.arange(binning.lmax + 1), mask_alm if other is None else sht.resize(other, sht.lmax_of(mask_alm))
    kernel = sht.coupling_kernel(sht.cross_spectrum(mask_alm, other), binning.lmax)
    coupling = kernel * (2 * ell + 1) * beam**2
    to_d_ell = np.maximum(ell * (ell + 1), 1) / (2 * np.pi)
    average = binning.members() * to_d_ell / binning.delta_ell
    spread = (binning.members() / to_d_ell).T
    binned = average @ coupling @ spread
    # The eigenvalues of this ratio are those of the mask's mixing alone, whatever the beam and the bins' sizes.
    if np.abs(np.linalg.eigvals(binned / np.diag(binned))).min() < LEAST_INDEPENDENCE:
        raise CmilcError(
            f"the mask is too small to tell bins of {binning.delta_ell} multipoles apart. Raise spectra.delta_ell."
        )
    decoupling = np.linalg.solve(binned, average)
    return Master(mask_alm, decoupling, decoupling @ coupling)


def sky_fraction(mask: Array) -> float:
    """Return mean(m²)² / mean(m⁴)."""
    squared = np.square(mask)
    return float(squared.mean(dtype=float) ** 2 / np.square(squared).mean(dtype=float))
