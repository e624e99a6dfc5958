"""Local pivots: each pixel's dust and synchrotron are moved to the spectra of the common pivots.

Remazeilles, Rotti & Chluba (2021) propose pivots that vary over the sky. Moving the emission instead has the same
effect, and leaves the ILC as it is. Only combinations of channels that hold no CMB are read, so the CMB passes exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sky.moments import (
    DUST_REFERENCE_GHZ,
    SYNC_REFERENCE_GHZ,
    Pivots,
    dust_rj,
    mixing_matrix,
    sync_rj,
)
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.gauss_legendre import Grid, StokesGrid, gauss_legendre

PARAMETERS = ("beta_dust", "temp_dust_k", "beta_sync")
# Which of (dust, synchrotron) each parameter belongs to.
COMPONENT_OF = [0, 0, 1]
# The CMB and the two amplitudes take three channels, and the parameters need at least one more.
LEAST_CHANNELS = 4
# The fit sees the sky through this beam. In finer pixels, noise hides the polarisation angle of faint emission.
FIT_FWHM_ARCMIN = 210.0
# The FWHM over which each Gauss-Newton step is fitted: from the whole sky down to each pixel alone.
LEVELS_DEG = (math.inf, math.inf, 20.0, 6.0, 0.0)
# The prior's width for one step. It is several times the Galaxy's scatter, since a tight prior leaves a residual that
# all splits share, while a wide one only adds noise. Tuned for LiteBIRD, on PySM's d1s1 and on rougher, layered skies.
STEP_PRIOR = np.array([[0.4], [7.5], [0.55]])
# The parameters stay this near to the common pivots, where no single spectrum fits a pixel, as with layers of dust.
# That of the temperature is a share of its pivot. The values are conventions, beyond what the Galaxy is known to have.
LARGEST_DUST_OFFSET, LARGEST_TEMPERATURE_SHARE, LARGEST_SYNC_OFFSET = 0.45, 0.4, 0.6


class BandSpectra:
    """The spectra of dust and synchrotron in some bands, for parameters near the `pivots`.

    A band's integral is exact at the pivots. It is scaled from there at the band's effective frequency, exp⟨ln ν⟩ under
    that spectrum, which is exact to first order in β, and costs no more than a single frequency.
    """

    def __init__(self, bands: Sequence[Band], pivots: Pivots) -> None:
        moments = ("dust", "dust_beta", "dust_temp", "sync", "sync_beta")
        _, dust, dust_beta, dust_temp, sync, sync_beta = mixing_matrix(bands, moments, pivots).T[..., None]
        self._dust_ghz = DUST_REFERENCE_GHZ * np.exp(dust_beta / dust)
        self._sync_ghz = SYNC_REFERENCE_GHZ * np.exp(sync_beta / sync)
        self._dust_gain = dust / dust_rj(self._dust_ghz, pivots.beta_dust, pivots.temp_dust_k)
        self._sync_gain = sync / sync_rj(self._sync_ghz, pivots.beta_sync)
        # The slopes only steer the steps, so that by T may keep the shape that it has at the pivot.
        self._by_beta_dust, self._by_temp, self._by_beta_sync = dust_beta / dust, dust_temp / dust, sync_beta / sync

    def at(self, parameters: Array) -> Array:
        """Return dust, synchrotron, and their derivatives by the `PARAMETERS`: (3, pixel) → (5, channel, pixel)."""
        beta_dust, temp_k, beta_sync = parameters
        dust = self._dust_gain * dust_rj(self._dust_ghz, beta_dust, temp_k)
        sync = self._sync_gain * sync_rj(self._sync_ghz, beta_sync)
        return np.array([dust, sync, dust * self._by_beta_dust, dust * self._by_temp, sync * self._by_beta_sync])


def _fit_beam(beam: Array) -> Array:
    """Return the filter from the channels' `beam` to that of the fit. It never sharpens them."""
    target = gaussian_beam(FIT_FWHM_ARCMIN, len(beam) - 1, "B")
    return np.divide(target, beam, out=np.ones(len(beam)), where=target < beam)


def pixel_noise(noise_alm: Array, beam: Array) -> Array:
    """Return each channel's variance of Q or U in the fit's pixels, (channel), in uK_CMB².

    `noise_alm`, (channel, 2, coefficient), is a draw of the noise at this `beam`. The half-difference of two splits,
    times √2, is one for either split.
    """
    smoothed = sht.filtered(noise_alm, _fit_beam(beam))
    power = np.array([sum(sht.cross_spectrum(field, field) for field in channel) for channel in smoothed])
    return power @ (2 * np.arange(len(beam)) + 1) / (8 * np.pi)


def _stokes(alm: Array, grid: Grid) -> Array:
    """Return Q and U on a grid: (map, 2, coefficient) → (2, map, pixel)."""
    maps = np.array([grid.stokes(fields) for fields in alm]).reshape(len(alm), -1, 2, grid.nphi)
    return maps.transpose(2, 0, 1, 3).reshape(2, len(alm), -1)


def _least_squares(spectra: Array, data: Array) -> Array:
    """Return each pixel's (FᵀF)⁻¹ Fᵀ d: F (2, channel, pixel), d (column, channel, pixel) → (2, column, pixel)."""
    (dust, mixed), (_, sync) = np.einsum("icp,jcp->ijp", spectra, spectra)
    inverse = np.array([[sync, -mixed], [-mixed, dust]]) / (dust * sync - mixed**2)
    return np.einsum("ijp,jkp->ikp", inverse, np.einsum("jcp,kcp->jkp", spectra, data))


def _normal_equations(columns: Array, data: Array) -> Array:
    """Return each pixel's Fisher matrix of the parameters, beside the gradient of its ln L, as (3, 4, pixel).

    With the amplitudes a of Q and U fitted, and S the derivatives of the spectra F less their projections on F,

        H_kl = (S_k · S_l) Σ_QU a_k a_l,   g_k = Σ_QU a_k (S_k · d).

    `columns` are those of `BandSpectra.at`. They and the `data`, (2, channel, pixel), are in units of the noise.
    """
    spectra, slopes = columns[:2], columns[2:]
    slopes = slopes - np.einsum("icp,ikp->kcp", spectra, _least_squares(spectra, slopes))
    amplitudes = _least_squares(spectra, data)[COMPONENT_OF]
    fisher = np.einsum("kcp,lcp->klp", slopes, slopes) * np.einsum("ksp,lsp->klp", amplitudes, amplitudes)
    gradient = np.sum(amplitudes * np.einsum("kcp,scp->ksp", slopes, data), axis=1)
    return np.concatenate([fisher, gradient[:, None]], axis=1)


def _pooled(equations: Array, grid: Grid, fwhm_deg: float) -> Array:
    """Return the sum of the `_normal_equations` over the independent pixels under a Gaussian whose peak is 1.

    A pixel's own parameters scatter about the kernel's by the prior P, so it counts by 1 / (1 + tr P H). Without that,
    the Galactic plane would set the parameters of the faint sky around it.
    """
    if fwhm_deg == 0:
        return equations
    weighted = equations / (1 + np.einsum("kkp,k->p", equations[:, :3], STEP_PRIOR[:, 0] ** 2))
    rings = weighted.reshape(3, 4, -1, grid.nphi)
    sigma, fit_sigma = np.radians([fwhm_deg, FIT_FWHM_ARCMIN / 60]) / math.sqrt(8 * math.log(2))
    pixel_area = 4 * np.pi * fit_sigma**2
    if math.isinf(sigma):
        return (rings.sum(axis=-1) @ grid.area)[..., None] / pixel_area
    ell = np.arange(min(math.ceil(healpix.SMOOTHING_ELL_SIGMA / sigma) + 1, len(grid.theta)))
    kernel = 2 * np.pi * sigma**2 / pixel_area * np.exp(-ell * (ell + 1) * sigma**2 / 2)
    return grid.synthesise(sht.filtered(grid.analyse(rings, ell[-1]), kernel)).reshape(equations.shape)


@dataclass(frozen=True)
class LocalPivots:
    """A fit to one split.

    Attributes:
        parameters: θ, (3, ring, longitude), the `PARAMETERS` on the Gauss-Legendre grid of the fit's band limit.
        without_cmb: (channel − 1, channel), combinations with no CMB, and with independent noise of unit variance.
        local: F(θ), (2, channel, pixel), the spectra of dust and synchrotron.
        common: F(pivots), (2, channel, 1).
    """

    parameters: Array
    without_cmb: Array
    local: Array
    common: Array

    def correction(self, alm: Array, fields: str = "EB") -> Array:
        """Return [F(pivots) − F(θ)] a, which moves the emission to the common pivots when it is added to the channels.

        The amplitudes a are fitted to each pixel's Q and U. This is linear in `alm`, which may be the split that was
        fitted or any component of it, and is zero for the CMB. It stops at the fit's band limit.

        Shapes: E and B (channel, 2, coefficient) → the `fields` (channel, field, coefficient), in the same unit.
        """
        lmax = self.parameters.shape[1] - 1
        grid = gauss_legendre(lmax)
        foregrounds = _stokes(np.tensordot(self.without_cmb, sht.resize(alm, lmax), 1), grid)
        amplitudes = _least_squares(self.without_cmb @ self.local, foregrounds)
        moved = np.einsum("icp,isp->csp", self.common - self.local, amplitudes)
        rings = moved.reshape(len(alm), 2, -1, grid.nphi).swapaxes(1, 2).reshape(len(alm), -1, grid.nphi)
        corrections = [StokesGrid.of(grid, field).analyse(rings, lmax) for field in fields]
        return sht.filtered(np.stack(corrections, axis=1), np.arange(lmax + 1) >= 2).astype(alm.dtype)


def fit_local_pivots(
    alm: Array, bands: Sequence[Band], noise: Array, beam: Array, pivots: Pivots, coverage: Array | None = None
) -> LocalPivots:
    """Fit the `PARAMETERS` of each pixel, coarse to fine. Give each split a fit of its own, or they will share noise.

    Each of the `LEVELS_DEG` takes the step (H + P⁻¹)⁻¹ g of the `_normal_equations`, with the prior P.

    `alm`, (channel, 2, coefficient), has E and B in uK_CMB, all at one `beam`, (l). That sets the band limit, with
    which alone the cost grows. `noise` is the `pixel_noise`. `coverage` is a HEALPix map of each pixel's weight.
    """
    if len(bands) < LEAST_CHANNELS:
        raise CmilcError(f"local pivots need {LEAST_CHANNELS} channels, but there are {len(bands)}. Turn them off.")
    if not np.all(noise > 0):
        raise CmilcError("local pivots need each channel's noise, but some channel's splits do not differ. Check them.")
    grid, spectra = gauss_legendre(len(beam) - 1), BandSpectra(bands, pivots)
    without_cmb = np.linalg.svd(noise[None] ** -0.5)[2][1:] * noise**-0.5
    smoothed = _stokes(np.tensordot(without_cmb, sht.filtered(alm.astype(complex), _fit_beam(beam)), 1), grid)
    if coverage is not None:
        smoothed *= np.sqrt(healpix.on_grid(coverage, grid).ravel())

    parameters = common = np.array([[getattr(pivots, name)] for name in PARAMETERS])
    reach = np.array([[LARGEST_DUST_OFFSET], [LARGEST_TEMPERATURE_SHARE * pivots.temp_dust_k], [LARGEST_SYNC_OFFSET]])
    for fwhm_deg in LEVELS_DEG:
        equations = _pooled(_normal_equations(without_cmb @ spectra.at(parameters), smoothed), grid, fwhm_deg).T
        step = np.linalg.solve(equations[:, :3] + np.eye(3) / STEP_PRIOR**2, equations[:, 3, :, None])[..., 0].T
        parameters = np.clip(parameters + step, common - reach, common + reach)
    local, at_pivots = (spectra.at(values)[:2].copy() for values in (parameters, common))
    return LocalPivots(parameters.reshape(3, -1, grid.nphi), without_cmb, local, at_pivots)
