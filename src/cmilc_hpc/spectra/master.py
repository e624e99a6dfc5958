"""Bandpowers of a scalar field under a mask, by MASTER (arXiv:astro-ph/0105302), as in the paper."""

from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import Healpix

# A mask's harmonics are cut where this share of its power lies above, which trades a little accuracy for speed.
NEGLIGIBLE_MASK_POWER = 1e-7
# A numerical guard: bins cannot be told apart if their normalised coupling has an eigenvalue below this.
LEAST_INDEPENDENCE = 1e-4


@dataclass(frozen=True)
class Binning:
    """Whole bins from `lmin` to `lmax`: first those between any `edges`, which start at `lmin`, then of `delta_ell`."""

    lmin: int
    lmax: int
    delta_ell: int
    edges: tuple[int, ...] = ()

    @property
    def bounds(self) -> Array:
        """Return the first l of each bin, and then the first beyond them all."""
        *given, last = self.edges or (self.lmin,)
        bounds = np.array([*given, *range(last, self.lmax + 2, self.delta_ell)], int)
        return bounds[bounds <= self.lmax + 1]

    @property
    def widths(self) -> Array:
        """Return the number of multipoles in each bin."""
        return np.diff(self.bounds)

    @property
    def centres(self) -> Array:
        """Return each bin's mean l."""
        return self.bounds[:-1] + (self.widths - 1) / 2

    def members(self) -> Array:
        """Return 1 where l is in a bin, as (bin, l)."""
        return (np.abs(np.arange(self.lmax + 1) - self.centres[:, None]) < self.widths[:, None] / 2).astype(float)


@dataclass(frozen=True)
class Master:
    """The estimator for one mask, beam and binning. Bandpowers are D_l = l (l + 1) C_l / 2π, without the beam.

    `decoupling`, (bin, l), turns a masked spectrum into bandpowers. `windows`, (bin, l), turns a theory C_l into
    the bandpowers' expectation.
    """

    mask_alm: Array
    decoupling: Array
    windows: Array
    _mask_maps: dict[int, Array] = field(default_factory=dict, repr=False, compare=False)

    @property
    def lmax(self) -> int:
        """Return the highest l of the estimator."""
        return self.windows.shape[1] - 1

    def masked(self, alm: Array, lmax: int) -> Array:
        """Return the coefficients of mask × field up to `lmax`, on the smallest grid that makes them exact.

        Shapes: (..., coefficient) → (..., coefficient).
        """
        coupled_lmax = sht.lmax_of(alm) + lmax  # No higher multipole of the mask couples the field to the result.
        mask_lmax = min(sht.lmax_of(self.mask_alm), coupled_lmax)
        grid = gauss_legendre(max((coupled_lmax + mask_lmax + 1) // 2, lmax, sht.lmax_of(alm)))
        if coupled_lmax not in self._mask_maps:
            self._mask_maps[coupled_lmax] = grid.synthesise(sht.resize(self.mask_alm, mask_lmax).astype(alm.dtype))
        maps = grid.synthesise(alm)
        maps *= self._mask_maps[coupled_lmax]
        return grid.analyse(maps, lmax)

    def decoupled(self, first: Array, second: Array) -> Array:
        """Return the cross bandpowers, (bin), of two `masked` fields."""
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
    power_above = np.cumsum(power[::-1])[::-1]
    return sht.resize(alm, int(np.sum(power_above > NEGLIGIBLE_MASK_POWER * power_above[0])) - 1)


def build_master(mask_alm: Array, beam: Array, binning: Binning, other: Array | None = None) -> Master:
    """Return the estimator whose bandpowers are exact for a spectrum that is flat in D_l within each bin.

    A masked spectrum has the mean Σ_L M_lL C_L, with M_lL = Ξ_lL (2L + 1) B_L² for the mask's coupling Ξ and the `beam`
    B, (l). If P averages C_l into a bin's D_l, and Q spreads that back, the decoupling is (P M Q)⁻¹ P.
    For a cross-spectrum, the second field may have an `other` mask.
    """
    ell = np.arange(binning.lmax + 1)
    other = mask_alm if other is None else sht.resize(other, sht.lmax_of(mask_alm))
    kernel = sht.coupling_kernel(sht.cross_spectrum(mask_alm, other), binning.lmax)
    coupling = kernel * (2 * ell + 1) * beam**2
    to_d_ell = np.maximum(ell * (ell + 1), 1) / (2 * np.pi)
    average = binning.members() * to_d_ell / binning.widths[:, None]
    spread = (binning.members() / to_d_ell).T
    binned = average @ coupling @ spread
    # The eigenvalues of this ratio are those of the mask's mixing alone, whatever the beam and the bins' sizes.
    if np.abs(np.linalg.eigvals(binned / np.diag(binned))).min() < LEAST_INDEPENDENCE:
        narrowest = binning.widths.min()
        cure = "Raise spectra.delta_ell" if narrowest == binning.delta_ell else "Widen the bins of spectra.edges"
        raise CmilcError(f"the mask is too small to tell bins of {narrowest} multipoles apart. {cure}.")
    decoupling = np.linalg.solve(binned, average)
    return Master(mask_alm, decoupling, decoupling @ coupling)


def sky_fraction(mask: Array) -> float:
    """Return f_sky = ⟨m²⟩² / ⟨m⁴⟩, the share of the modes that a mask m leaves, as in docs/method.md (6)."""
    squared = np.square(mask)
    return float(squared.mean(dtype=float) ** 2 / np.square(squared).mean(dtype=float))
