"""A few broad bands of multipoles, in which a field's power can be told from place to place."""

from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.master import Binning, Master
from cmilc_hpc.spectra.tracers import traced_lmax
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# Where one band hands over to the next, above the first bin's start, and over how many multipoles. Soft edges keep
# the filters short.
BAND_EDGES = ((15.5, 10), (47.5, 20), (79.5, 24))
LOW_TAPER, HIGH_TAPER = 8, 16
# A field is masked before it is filtered, or whatever the mask hides would ring into the sky that it keeps. But the
# mask's edge would scatter the tensors' great power below this l into the bands. So those multipoles are taken out
# first, as far as they are scattered, and a band that needs them is filtered before it is masked.
LEAST_MASKED_ELL, SCATTERED_ELL = 12, 64
# So is one that ends this close to the field's band limit: the edge would scatter power out of it, and none back in.
LEAST_HEADROOM = 24
WHOLE, MASKED, FINE = range(3)


class BroadBands:
    """Filters after which a map's variance is its mean D_l in a band, without the beam.

    `windows`, (band, l), turn a C_l into those means. The maps lie on `grid`.
    """

    def __init__(self, binning: Binning, beam: Array, master: Master) -> None:
        self.binning, self.lmax, self._master, lmin = binning, traced_lmax(binning), master, binning.lmin
        ell, top = np.arange(self.lmax + 1), min(HIGH_TAPER, (self.lmax - lmin) / 4 + 1)

        def below(edge: float, width: float) -> Array:
            return np.sin(np.pi / 2 * np.clip((edge - ell) / width + 0.5, 0, 1)) ** 2

        steps = [below(lmin + edge, width) for edge, width in BAND_EDGES if lmin + edge + width < self.lmax]
        shares = np.diff([0 * ell, *steps, np.ones(len(ell))], axis=0) * below(self.lmax + 1 - top / 2, top)
        shares *= np.clip((ell - lmin + 1) / min(lmin - 1, LOW_TAPER), 0, 1)
        shares /= shares.sum(axis=1, keepdims=True)
        self.centres, self.windows = shares @ ell, shares * ell * (ell + 1) / (2 * np.pi)
        self._filters, self._beam = np.sqrt(self.windows * 4 * np.pi / (2 * ell + 1)), beam[: self.lmax + 1]
        outside = (ell < LEAST_MASKED_ELL) | (ell > binning.lmax - LEAST_HEADROOM)
        self._masked_first = ~np.any(shares[:, outside] > 0, axis=1)
        self.grid = gauss_legendre(self.lmax)

    @cached_property
    def squared_mask(self) -> Array:
        """Return m² on the grid, as (ring, longitude)."""
        alm = self._master.mask_alm
        return self.grid.synthesise(sht.resize(alm, min(sht.lmax_of(alm), 2 * self.lmax))) ** 2

    def views(self, alm: Array) -> Array:
        """Return fields WHOLE, MASKED, and masked without their lowest l (FINE): (..., alm) → (3, ..., alm)."""
        alm = sht.resize(alm, min(sht.lmax_of(alm), 2 * self.lmax)).astype(complex)
        masked = self._master.masked(alm, self.lmax)
        lowest = sht.filtered(alm, np.clip(2 - 2 * np.arange(LEAST_MASKED_ELL) / LEAST_MASKED_ELL, 0, 1))
        scattered = sht.resize(self._master.masked(lowest, min(SCATTERED_ELL, self.lmax)), self.lmax)
        return np.array([sht.resize(alm, self.lmax), masked, masked - scattered])

    def squares(self, alm: Array, band: int) -> Array:
        """Return the square of a band's map: (..., coefficient) → (..., pixel)."""
        maps = self.grid.synthesise(sht.filtered(alm, np.trim_zeros(self._filters[band] / self._beam, "b")))
        return maps.reshape(*maps.shape[:-2], -1) ** 2

    def masked_squares(self, views: Array, band: int) -> Array:
        """Return the square of a band's map under the mask. Its mean is the band's D_l times `response`."""
        if self._masked_first[band]:
            return self.squares(views[FINE], band)
        return self.squares(views[WHOLE], band) * self.squared_mask.ravel()

    @cached_property
    def response(self) -> Array:
        """Return m² as each band sees it, (band, pixel). A white field that is masked first has it smoothed by ξ²."""
        alm, kernels = self.grid.analyse(self.squared_mask, self.lmax), np.einsum("bbl->bl", self.squared_correlations)
        smoothed = self.grid.synthesise(np.array([sht.filtered(alm, one / one[0]) for one in kernels]))
        return np.where(self._masked_first[:, None, None], smoothed, self.squared_mask).reshape(len(kernels), -1)

    def mean_power(self, views: Array) -> Array:
        """Return each band's D_l over the mask, roughly and with no transform: (3, field, alm) → (field, band)."""
        spectra = np.array([sht.cross_spectrum(one, one) for one in views[MASKED]])
        return spectra / self._beam**2 @ self.windows.T * 4 * np.pi / (self.squared_mask.sum(axis=1) @ self.grid.area)

    @cached_property
    def squared_correlations(self) -> Array:
        """Return the Legendre transform of ξ(θ)², as (band, band, L). ξ correlates two bands of a white field."""
        cosines, weights = np.polynomial.legendre.leggauss(3 * self.lmax // 2 + 1)
        legendre = np.polynomial.legendre.legvander(cosines, self.lmax)
        modes = self._filters * np.sqrt(2 * np.arange(self.lmax + 1) + 1)
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
        return 2 * np.pi * ((modes[:, None] * modes) @ legendre.T) ** 2 * weights @ legendre
