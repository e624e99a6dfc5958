"""A few broad bands of multipoles, in which a field's power can be measured from place to place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.master import Binning, Master
from cmilc_hpc.spectra.tracers import traced_lmax
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# Where one band hands over to the next, in multipoles above the first bin's start, and over how many. They lie at the
# ends of the first, third and fifth bins of 16. Soft edges keep the filters short on the sky.
BAND_EDGES = ((15.5, 10), (47.5, 20), (79.5, 24))
# The widths of the outer edges, for the same reason: below the first band, and above the last.
LOW_TAPER, HIGH_TAPER = 8, 16
# A numerical guard for maps of few multipoles: the upper taper takes about this share of them at most.
LARGEST_TAPER_SHARE = 0.25
# A field is masked before it is filtered, or what the mask hides would ring into the sky that it keeps. There are two
# exceptions, which are filtered first. One is a band that reaches below this l, where the tensors have so much power
# that the mask's edge would scatter it into the other bands. For those, the field is tapered away below this l, over
# so many multipoles.
LEAST_MASKED_ELL, HIGH_PASS_TAPER = 12, 6
# The other is a band that ends this close to the field's band limit: the edge would scatter power out, and none in.
LEAST_HEADROOM = 24
# What the mask scatters from below LEAST_MASKED_ELL is computed up to this l. A higher one needs a larger transform.
SCATTERED_ELL = 64


@dataclass(frozen=True)
class MaskedField:
    """The coefficients, (..., coefficient), of fields in the three forms that the bands need.

    `high_pass` is masked too, but the multipoles below `LEAST_MASKED_ELL` were tapered away before that.
    """

    unmasked: Array
    masked: Array
    high_pass: Array

    def apply(self, linear: Callable[[Array], Array]) -> "MaskedField":
        """Return the result of one linear operation on all three forms."""
        return MaskedField(linear(self.unmasked), linear(self.masked), linear(self.high_pass))

    def __getitem__(self, index: Any) -> "MaskedField":
        return self.apply(lambda alm: alm[index])

    def __add__(self, other: "MaskedField") -> "MaskedField":
        return MaskedField(self.unmasked + other.unmasked, self.masked + other.masked, self.high_pass + other.high_pass)

    def __sub__(self, other: "MaskedField") -> "MaskedField":
        return self + other.apply(np.negative)


def _band_shapes(lmin: int, lmax: int) -> Array:
    """Return the weight of each multipole in each band, (band, l). Each band's weights add up to 1."""
    ell = np.arange(lmax + 1)

    def step_down(edge: float, width: float) -> Array:
        return np.sin(np.pi / 2 * np.clip((edge - ell) / width + 0.5, 0, 1)) ** 2

    steps = [step_down(lmin + edge, width) for edge, width in BAND_EDGES if lmin + edge + width < lmax]
    shapes = np.diff([np.zeros(len(ell)), *steps, np.ones(len(ell))], axis=0)
    high_taper = min(HIGH_TAPER, LARGEST_TAPER_SHARE * (lmax - lmin) + 1)
    shapes *= step_down(lmax + 1 - high_taper / 2, high_taper)
    shapes *= np.clip((ell - lmin + 1) / min(lmin - 1, LOW_TAPER), 0, 1)
    return shapes / shapes.sum(axis=1, keepdims=True)


class BroadBands:
    """Filters after which a map's variance is its mean D_l in a band, in uK_CMB² and without the beam.

    `windows`, (band, l), give those means as Σ_l W_l C_l, so the filters are f_l = sqrt(4π W_l / (2l + 1)).
    `centres`, (band), are the mean multipoles, and the filtered maps lie on `grid`.
    """

    def __init__(self, binning: Binning, beam: Array, master: Master) -> None:
        self.binning = binning
        self.lmax = traced_lmax(binning)
        self.grid = gauss_legendre(self.lmax)
        self._master = master
        self._beam = beam[: self.lmax + 1]
        ell = np.arange(self.lmax + 1)
        shapes = _band_shapes(binning.lmin, self.lmax)
        self.centres = shapes @ ell
        self.windows = shapes * ell * (ell + 1) / (2 * np.pi)
        self._filters = np.sqrt(self.windows * 4 * np.pi / (2 * ell + 1))
        needs_filter_first = (ell < LEAST_MASKED_ELL) | (ell > binning.lmax - LEAST_HEADROOM)
        self._is_masked_first = ~np.any(shapes[:, needs_filter_first] > 0, axis=1)

    @cached_property
    def squared_mask(self) -> Array:
        """Return m² on the grid, as (ring, longitude)."""
        alm = self._master.mask_alm
        return self.grid.synthesise(sht.resize(alm, min(sht.lmax_of(alm), 2 * self.lmax))) ** 2

    def apply_mask(self, alm: Array) -> MaskedField:
        """Return fields, (..., coefficient), with and without the mask, up to the bands' `lmax`."""
        alm = sht.resize(alm, min(sht.lmax_of(alm), 2 * self.lmax)).astype(complex)
        masked = self._master.masked(alm, self.lmax)
        low_pass = np.minimum((LEAST_MASKED_ELL - np.arange(LEAST_MASKED_ELL)) / HIGH_PASS_TAPER, 1)
        low_ell = sht.filtered(alm, low_pass)
        masked_low_ell = sht.resize(self._master.masked(low_ell, min(SCATTERED_ELL, self.lmax)), self.lmax)
        return MaskedField(sht.resize(alm, self.lmax), masked, masked - masked_low_ell)

    def power_map(self, alm: Array, band: int) -> Array:
        """Return the square of a band's filtered map: (..., coefficient) → (..., pixel)."""
        maps = self.grid.synthesise(sht.filtered(alm, np.trim_zeros(self._filters[band] / self._beam, "b")))
        return maps.reshape(*maps.shape[:-2], -1) ** 2

    def masked_power_map(self, field: MaskedField, band: int) -> Array:
        """Return `power_map` under the mask, (..., pixel). Its expectation is the band's D_l times `response`."""
        if self._is_masked_first[band]:
            return self.power_map(field.high_pass, band)
        return self.power_map(field.unmasked, band) * self.squared_mask.ravel()

    @cached_property
    def response(self) -> Array:
        """Return m² as each band sees it, (band, pixel). For a white field that is masked first, ξ² smooths it."""
        alm = self.grid.analyse(self.squared_mask, self.lmax)
        kernels = np.einsum("bbl->bl", self.squared_correlations)
        smoothed = self.grid.synthesise(np.array([sht.filtered(alm, kernel / kernel[0]) for kernel in kernels]))
        return np.where(self._is_masked_first[:, None, None], smoothed, self.squared_mask).reshape(len(kernels), -1)

    def mean_power(self, fields: MaskedField) -> Array:
        """Return each band's D_l over the mask, roughly and with no transform: (field, coefficient) → (field, band).

        It is Σ_l W_l C_l / ⟨m²⟩, for the masked fields' C_l without the beam.
        """
        spectra = np.array([sht.cross_spectrum(alm, alm) for alm in fields.masked])
        mean_squared_mask = self.squared_mask.sum(axis=1) @ self.grid.area / (4 * np.pi)
        return spectra / self._beam**2 @ self.windows.T / mean_squared_mask

    @cached_property
    def squared_correlations(self) -> Array:
        """Return 2π ∫ ξ_ab² P_L d(cos θ), as (band, band, L).

        ξ_ab(θ) ∝ Σ_l (2l + 1) f_al f_bl P_l(cos θ) correlates the bands a and b of a white field, with ξ_aa(0) = 1.
        """
        # The integrand is a polynomial of degree 3 lmax, for which this quadrature is exact.
        cosines, weights = np.polynomial.legendre.leggauss(3 * self.lmax // 2 + 1)
        legendre = np.polynomial.legendre.legvander(cosines, self.lmax)
        amplitudes = self._filters * np.sqrt(2 * np.arange(self.lmax + 1) + 1)
        amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
        correlations = (amplitudes[:, None] * amplitudes) @ legendre.T
        return 2 * np.pi * correlations**2 * weights @ legendre
