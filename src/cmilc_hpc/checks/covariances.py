"""The channels' covariance over the faint sky, in a few bands of multipoles, from which the checks start."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.spectra import master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# The first band serves the foregrounds. The last takes in the first peak of EE, beyond which the cost would show.
BAND_EDGES = (4, 20, 40, 64, 96, 128, 192, 256)
CHECKED_LMAX = BAND_EDGES[-1]
# A channel counts up to the l where its beam falls to this, less the multipoles that the weight would scatter past it.
FAINTEST_BEAM, SCATTER = 0.1, 16
WEIGHT_LMAX = 64
LEAST_MODES_PER_CHANNEL = 4


@dataclass(frozen=True)
class BandCovariance:
    """The mean C_l of every pair of some `channels` in one band, without the beams.

    `matrix` is (field, channel, field, channel), with the fields T, or E and B. `ell` has the band's multipoles, and
    `modes` counts its independent modes. `expected` is the CMB's TT or EE, and `lensing` its BB, under the same weight.
    """

    ell: Array
    modes: float
    channels: Array
    matrix: Array
    expected: float
    lensing: float

    @property
    def centre(self) -> float:
        """Return the root of its modes' mean l²."""
        return float(self.mean(np.arange(self.ell[-1] + 1) ** 2.0) ** 0.5)

    def mean(self, spectrum: Array) -> float:
        """Return a spectrum's mean over its modes."""
        return float(np.average(spectrum[self.ell], weights=2 * self.ell + 1))

    def corrected(self, responses: Array) -> "BandCovariance":
        """Return it with each channel divided by its response, gain · exp(2i · angle). `responses` has all channels."""
        inverse, fields = 1 / np.asarray(responses, complex)[self.channels], len(self.matrix)
        turn = np.array([[inverse.real, -inverse.imag], [inverse.imag, inverse.real]])[:fields, :fields]
        return replace(self, matrix=np.einsum("fac,acbd,gbd->fcgd", turn, self.matrix, turn))

    def without(self, channels: Sequence[int]) -> "BandCovariance":
        """Return it for the other channels."""
        kept = ~np.isin(self.channels, channels)
        return replace(self, channels=self.channels[kept], matrix=self.matrix[:, kept][..., kept])


class FaintSky:
    """Weights fields by a smooth mask of the faint sky, and forms their covariances.

    `limits` has the highest l at which each channel counts.
    """

    def __init__(self, weight: Array, lmax: int, limits: Array, field: str, theory: Theory) -> None:
        self.lmax, self.limits = lmax, np.minimum(limits, lmax)
        alm = master.mask_harmonics(weight, WEIGHT_LMAX // 2)
        self._grid = gauss_legendre(lmax + (sht.lmax_of(alm) + 1) // 2)
        weights = self._grid.synthesise(alm)
        second, fourth = (np.sum(weights**power, axis=1) @ self._grid.area / (4 * np.pi) for power in (2, 4))
        self._weights, self.f_sky = weights / second**0.5, float(second**2 / fourth)
        coupling = sht.coupling_kernel(sht.cross_spectrum(alm, alm), lmax) * (2 * np.arange(lmax + 1) + 1) / second
        spectra = [
            theory.spectra(pair, lmax)[0] * (np.arange(lmax + 1) >= 2)
            for pair in ("TT" if field == "T" else "EE", "BB")
        ]
        self._expected = np.array(spectra) @ coupling.T

    def masked(self, alm: Array) -> Array:
        """Return fields under the weight, whose mean square is 1."""
        flat = alm.reshape(-1, alm.shape[-1])
        lmax = sht.lmax_of(alm)
        return np.array([self._grid.analyse(self._grid.synthesise(one) * self._weights, lmax) for one in flat]).reshape(
            alm.shape
        )

    def covariances(self, masked: Array) -> list[BandCovariance]:
        """Return each band that has modes enough for its channels. `masked` is (channel, field, coefficient)."""
        found, edges = [], [edge for edge in BAND_EDGES if edge + SCATTER / 2 < self.lmax]
        for low, high in itertools.pairwise([*edges, self.lmax + 1]):
            ell = np.arange(low, high)
            channels = np.flatnonzero(self.limits >= min(high + SCATTER, self.lmax))
            modes = self.f_sky * np.sum(2 * ell + 1)
            if len(channels) > 1 and modes > LEAST_MODES_PER_CHANNEL * len(channels):
                values = real_modes(masked[channels].swapaxes(0, 1), ell)
                flat = values.reshape(-1, values.shape[-1])
                matrix = (flat @ flat.T / np.sum(2 * ell + 1)).reshape(2 * values.shape[:2])
                expected = np.average(self._expected[:, ell], axis=1, weights=2 * ell + 1)
                found.append(BandCovariance(ell, modes, channels, matrix, *expected))
        return found


def real_modes(alm: Array, ell: Array) -> Array:
    """Return the coefficients of some multipoles as real numbers, whose products add up to Σ (2l + 1) C_l."""
    lmax = sht.lmax_of(alm)
    places = np.flatnonzero((sht.ell_of(lmax) >= ell[0]) & (sht.ell_of(lmax) <= ell[-1]))
    chosen = alm[..., places] * np.where(places > lmax, np.sqrt(2), 1)
    return np.concatenate([chosen.real, chosen.imag], axis=-1)


def inverse(matrix: Array) -> Array:
    """Return the inverse of a covariance whose variances span many decades."""
    scales = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())) + np.finfo(float).tiny
    return np.linalg.inv(matrix / scales + 1e-13 * np.eye(len(matrix))) / scales


def ilc_weights(matrix: Array) -> Array:
    """Return the weights of least variance that add up to 1."""
    weights = inverse(matrix).sum(axis=1)
    return weights / weights.sum()


def greatest_noise(matrix: Array, weights: Array) -> float:
    """Return a bound on the noise of a sum of channels: what the others cannot predict of each is at least its own."""
    return float(weights**2 @ (1 / inverse(matrix).diagonal()))
