"""Temperature that has leaked into Q and U: Q + iU gains ε I, for a complex factor ε that follows the scan.

Then the product of I with the Q and U of the B modes has a mean that varies as slowly as ε. Neither the CMB's TE nor
lensing makes that. The dust's own polarisation does, so its spectra are projected out before its I is tried.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.covariances import BandCovariance, FaintSky, ilc_weights, inverse
from cmilc_hpc.checks.sensitivity import Sensitivity
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import Healpix

# I is used on the scales that tell of r. It rises smoothly from the first l, so that the Galactic plane does not ring.
LEAK_LMIN, LEAK_LMAX, TAPER_ELLS = 10, 128, 20
# ε is fitted up to each of these multipoles. The first holds nine tenths of one that is fixed in any frame.
FACTOR_LMAX = (3, 10)
# Products are summed in wide cells, or in finer ones if a patch has fewer than this. Neighbours are a little
# correlated, which raises the variance of the slow modes by a factor that was measured on skies with no leak.
WIDE_CELLS, FINE_CELLS, FEWEST_CELLS = Healpix(8), Healpix(16), 150
CELL_CORRELATION = 1.3
# A cell, or a mode of ε, counts if the mask gives it this share of the weight of the best.
LEAST_WEIGHT = 0.03
# A leak is named below these probabilities. No ILC can reduce the CMB's in all channels, so that is let through least.
# What is left of the dust's own polarisation may follow its I a little, so that must be clearest.
COMMON_CHANCE, CHANNEL_CHANCE, DUST_CHANCE = 1e-3, 1e-5, 1e-8
# A smaller ε moves r by under 1e-6. Maps with next to no noise would show their rounding.
LEAST_LEAK = 5e-6
# The share of the sky that is used. The brightest counts little in any case.
LEAK_SKY = 0.75
DUST = ("dust", "dust_beta", "dust_temp")


@cache
def _factor_modes(cells: Healpix, lmax: int) -> Array:
    """Return Q and U of each real spin-2 mode up to `lmax`, as (Stokes, cell, mode)."""
    wanted, units = np.flatnonzero(sht.ell_of(lmax) >= 2), np.eye(sht.alm_size(lmax), dtype=complex)
    modes = [*units[wanted], *1j * units[wanted[wanted > lmax]]]
    return np.stack([cells.synthesise(np.outer(field, mode)) for mode in modes for field in np.eye(2)], axis=-1)


@dataclass(frozen=True)
class Pattern:
    """How far the products follow a slow pattern: its `chi2` and `dof`, and its root mean square `size`.

    The errors were measured on `dof_left` degrees of freedom.
    """

    chi2: float
    dof: int
    size: float
    dof_left: int = 1

    @property
    def probability(self) -> float:
        """Return that of so high a χ² by chance."""
        from scipy.special import fdtrc  # Planning imports this module, and need not pay for scipy.

        return float(fdtrc(self.dof, self.dof_left, self.chi2 / self.dof))


class LeakSearch:
    """Tests weighted sums of the channels' `b_modes`, (channel, coefficient), which have no beam, under a `mask`."""

    def __init__(self, b_modes: Array, covariances: Sequence[BandCovariance], mask: Array) -> None:
        self.lmax = min(LEAK_LMAX, covariances[-1].ell[-1])
        self._b_modes, self._covariances = sht.resize(b_modes, self.lmax), covariances
        self._grid = gauss_legendre(self.lmax + TAPER_ELLS)
        self._cells = WIDE_CELLS if np.mean(mask > 0.1 * mask.max()) * WIDE_CELLS.size > FEWEST_CELLS else FINE_CELLS
        self._cell_of = healpix.on_grid(np.arange(self._cells.size), self._grid).ravel()
        self._weight = healpix.on_grid(mask, self._grid) ** 2 * self._grid.area[:, None]
        areas, ell = np.bincount(self._cell_of, self._weight.ravel()), np.arange(self.lmax + 1)
        self._used = areas > LEAST_WEIGHT * areas.max()
        self._areas = areas[self._used]
        self._window = np.sin(np.pi / 2 * np.clip(np.minimum(ell - LEAK_LMIN, self.lmax - ell) / TAPER_ELLS, 0, 1)) ** 2
        self._bases = [self._basis(lmax) for lmax in FACTOR_LMAX]

    def _in_cells(self, values: Array) -> Array:
        return np.bincount(self._cell_of, (self._weight * values).ravel())[self._used]

    def _basis(self, lmax: int) -> Array:
        """Return the modes of ε that the sky holds, (Stokes, cell, mode), orthonormal under the mask."""
        modes = _factor_modes(self._cells, lmax)[:, self._used]
        weights, vectors = np.linalg.eigh(np.tensordot(modes * self._areas[:, None], modes, ([0, 1], [0, 1])))
        kept = weights > LEAST_WEIGHT * weights.max()
        return modes @ (vectors[:, kept] / np.sqrt(weights[kept]))

    def templates(self, temperatures: Array) -> dict[str, Array]:
        """Return by name the CMB's I and the dust's, from the coefficients of a faint channel and of any dusty one."""
        alm = sht.resize(temperatures, self.lmax)
        if len(alm) == 1:
            return {"CMB": alm[0]}
        maps = self._grid.synthesise(sht.filtered(alm, self._window)).reshape(2, -1)
        cmb = ilc_weights(maps * self._weight.ravel() @ maps.T) @ alm
        return {"CMB": cmb, "dust": alm[1] - cmb}

    def filters(self, nulled: Array) -> Array:
        """Return the channels' inverse covariance at each l, (channel, channel, l), without some `nulled` spectra."""
        count = len(self._b_modes)
        filters = np.zeros((count, count, self._covariances[-1].ell[-1] + 1))
        for band in self._covariances:
            if len(band.channels) > nulled.shape[1]:
                precision, spectra = inverse(band.matrix[1, :, 1]), nulled[band.channels]
                whitened = precision @ spectra
                precision -= whitened @ inverse(spectra.T @ whitened) @ whitened.T if spectra.size else 0
                filters[np.ix_(band.channels, band.channels, band.ell)] = precision[..., None]
        return filters[..., : self.lmax + 1]

    def patterns(self, template: Array, filters: Array, leaks: Array) -> list[Pattern]:
        """Return the clearest pattern for each of some `leaks`, (leak, channel), with its size as that of ε.

        In each cell, the product u of I with Q or U has a mean of ε ⟨I²⟩ times a known response, and a variance in
        proportion to ⟨I²⟩ ⟨Q² + U²⟩. So uneven noise and foregrounds are weighted for. What the fit leaves gives the
        constant of that proportion.
        """
        intensity = self._grid.synthesise(sht.filtered(template, self._window).astype(np.complex64))
        masked = self._grid.analyse(intensity * self._weight / self._grid.area[:, None], self.lmax)
        shares = (2 * np.arange(self.lmax + 1) + 1) * sht.cross_spectrum(masked, template)
        squares, patterns = self._in_cells(intensity**2), []
        for leak in leaks:
            weights = np.tensordot(leak, filters, 1)
            if (response := leak @ weights @ shares / (2 * squares.sum())) <= 0:  # Half of a leak is in B.
                patterns.append(Pattern(0.0, 1, 0.0))
                continue
            b_modes = np.einsum("ci,ci->i", weights[:, sht.ell_of(self.lmax)], self._b_modes).astype(np.complex64)
            stokes = self._grid.stokes(np.array([0 * b_modes, b_modes]))
            q, u = stokes[::2], stokes[1::2]
            sigmas = np.sqrt(squares * self._in_cells(q**2 + u**2))
            products = np.array([self._in_cells(intensity * q), self._in_cells(intensity * u)]) / sigmas
            signal = response * squares / sigmas
            patterns.append(
                min((self._fit(products.ravel(), basis, signal) for basis in self._bases), key=_improbability)
            )
        return patterns

    def _fit(self, values: Array, basis: Array, signal: Array) -> Pattern:
        """Fit Q's and then U's cells by least squares. Each has the mean `signal`, (cell), for ε = 1."""
        design, dof = (basis * signal[:, None]).reshape(len(values), -1), basis.shape[-1]
        explained = (sums := values @ design) @ inverse(design.T @ design) @ sums
        variance = CELL_CORRELATION * (values @ values - explained) / (len(values) - dof)
        squared_size = max(explained - dof * variance, 0) / (signal @ signal)
        return Pattern(float(explained / variance), dof, float(squared_size**0.5), len(values) - dof)


def _improbability(pattern: Pattern) -> tuple[float, float]:
    return pattern.probability, -pattern.chi2


def leak_faults(
    search: LeakSearch, temperatures: Array, channels: Sequence[Channel], sky: FaintSky, bands: Sequence[BandCovariance]
) -> list[Fault]:
    """Name the leak of the CMB's I, and of the dust's, that is clearest: in all channels alike, or in one."""
    count, faults = len(channels), []
    leaks, places = (
        np.vstack([np.ones(count), np.eye(count)]),
        ["all channels", *(f"channel {each.name}" for each in channels)],
    )
    dust = mixing_matrix([channel.band for channel in channels], DUST, Pivots())[:, 1:]
    templates, plain = search.templates(temperatures), search.filters(dust[:, :0])
    for name, template in templates.items():
        patterns = search.patterns(
            template, search.filters(dust / dust.max(axis=0)) if name == "dust" else plain, leaks
        )
        place, clearest = min(zip(places, patterns, strict=True), key=lambda pair: _improbability(pair[1]))
        is_common = name == "CMB" and patterns[0].probability < COMMON_CHANCE
        is_clear = is_common or clearest.probability < (CHANNEL_CHANCE if name == "CMB" else DUST_CHANCE)
        if is_clear and clearest.size > LEAST_LEAK:
            (cleaned,), masked = search.patterns(template, plain, leaks[:1]), sky.masked(template)
            sensitivity = Sensitivity(list(map(CleanedBand.of, bands)), sky.f_sky, "B")
            effect = sensitivity.describe(cleaned.size**2 / 2 * sht.cross_spectrum(masked, masked))
            text = (
                f"the {name}'s temperature has leaked into Q and U, most clearly in {place}, by about "
                f"{100 * clearest.size:.2g}% (chi2 = {clearest.chi2:.0f} for {clearest.dof} modes).{effect} A mismatch "
                "of the detectors' gains or bands does that. Fit it out when the maps are made, or leave out the "
                "channels that have it."
            )
            faults.append(Fault("temperature in Q and U", text))
    return faults
