"""The channels' covariance over the faint sky, in a few bands of multipoles, from which the checks start."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.checks.thresholds import LEAST_MODES_PER_CHANNEL, LOWEST_ELL
from cmilc_hpc.common import Array
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.spectra import master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# The first band serves the foregrounds. The last takes in the first peak of EE, beyond which the cost would show.
BAND_EDGES = (4, LOWEST_ELL, 40, 64, 96, 128, 192, 256)
CHECKED_LMAX = BAND_EDGES[-1]
# A channel counts up to the l where its beam falls to this. Beyond it, dividing by the beam magnifies every error.
FAINTEST_BEAM = 0.1
# The mask couples multipoles this far apart, so a band must end as far below a channel's limit.
COUPLED_ELLS = 16
# The mask is kept up to twice this l, which is smooth enough to couple few multipoles and to need only a small grid.
MASK_HALF_LMAX = 2 * COUPLED_ELLS
# A numerical guard, added to the diagonal of a correlation matrix, so that a sky with no noise has an inverse.
RIDGE = 1e-13


@dataclass(frozen=True)
class BandCovariance:
    """The mean C_l of every pair of some channels in one band, in uK_CMB² and without the beams."""

    ell: Array  # The band's multipoles
    modes: float  # f_sky · Σ (2l + 1)
    channels: Array  # The indices in the dataset of the channels that reach this band
    matrix: Array  # (field, channel, field, channel), with the fields T, or E and B
    theory_power: float  # The CMB's TT or EE under the same mask
    lensing_power: float  # Its BB under that mask

    @property
    def polarised(self) -> bool:
        """Say whether the fields are E and B."""
        return len(self.matrix) == 2

    @property
    def is_above_lowest_ell(self) -> bool:
        """Say whether the CMB is looked for in this band."""
        return bool(self.ell[0] >= LOWEST_ELL)

    @property
    def centre(self) -> float:
        """Return the root of its modes' mean l²."""
        return float(self.mean(np.arange(self.ell[-1] + 1) ** 2.0) ** 0.5)

    def mean(self, spectrum: Array) -> float:
        """Return Σ (2l + 1) C_l / Σ (2l + 1) over the band, for a `spectrum` that starts at l = 0."""
        return float(np.average(spectrum[self.ell], weights=2 * self.ell + 1))

    def corrected(self, responses: Array) -> "BandCovariance":
        """Return it with each channel's E + iB divided by its response, gain · exp(2i · angle).

        `responses` has every channel of the dataset.
        """
        factors = 1 / np.asarray(responses, complex)[self.channels]
        fields = len(self.matrix)
        rotation = np.array([[factors.real, -factors.imag], [factors.imag, factors.real]])[:fields, :fields]
        return replace(self, matrix=np.einsum("fac,acbd,gbd->fcgd", rotation, self.matrix, rotation))

    def without(self, channels: Sequence[int]) -> "BandCovariance":
        """Return it for the other channels."""
        kept = ~np.isin(self.channels, channels)
        return replace(self, channels=self.channels[kept], matrix=self.matrix[:, kept][..., kept])


class FaintSky:
    """Multiplies fields by a smooth mask W of the faint sky, and forms their covariances.

    W is scaled so that ⟨W²⟩ = 1, and f_sky = ⟨W²⟩² / ⟨W⁴⟩. The spectra are pseudo-spectra, so the theory is coupled
    by the mask to match them. `limits` has the highest l at which each channel counts.
    """

    def __init__(self, mask: Array, lmax: int, limits: Array, field: str, theory: Theory) -> None:
        self.lmax = lmax
        self.limits = np.minimum(limits, lmax)
        mask_alm = master.mask_harmonics(mask, MASK_HALF_LMAX)
        self._grid = gauss_legendre(lmax + (sht.lmax_of(mask_alm) + 1) // 2)
        smooth_mask = self._grid.synthesise(mask_alm)
        w2, w4 = (np.sum(smooth_mask**power, axis=1) @ self._grid.area / (4 * np.pi) for power in (2, 4))
        self._mask = smooth_mask / w2**0.5
        self.f_sky = float(w2**2 / w4)
        ell = np.arange(lmax + 1)
        coupling = sht.coupling_kernel(sht.cross_spectrum(mask_alm, mask_alm), lmax) * (2 * ell + 1) / w2
        spectra = [theory.spectra(pair, lmax)[0] * (ell >= 2) for pair in ("TT" if field == "T" else "EE", "BB")]
        self._masked_theory = np.array(spectra) @ coupling.T

    def masked(self, alm: Array) -> Array:
        """Return the coefficients, (..., coefficient), of scalar fields times the mask."""
        lmax = sht.lmax_of(alm)
        fields = alm.reshape(-1, alm.shape[-1])
        masked = [self._grid.analyse(self._grid.synthesise(field) * self._mask, lmax) for field in fields]
        return np.array(masked).reshape(alm.shape)

    def covariances(self, masked: Array) -> list[BandCovariance]:
        """Return each band that has modes enough for its channels: Σ_lm a_lm b*_lm / Σ_l (2l + 1) for every pair.

        `masked` is (channel, field, coefficient). A last band that would be very narrow joins the one before.
        """
        bands = []
        edges = [edge for edge in BAND_EDGES if edge + COUPLED_ELLS / 2 < self.lmax]
        for start, end in itertools.pairwise([*edges, self.lmax + 1]):
            ell = np.arange(start, end)
            channels = np.flatnonzero(self.limits >= min(end + COUPLED_ELLS, self.lmax))
            modes = self.f_sky * np.sum(2 * ell + 1)
            if len(channels) > 1 and modes > LEAST_MODES_PER_CHANNEL * len(channels):
                values = real_modes(masked[channels].swapaxes(0, 1), ell)
                rows = values.reshape(-1, values.shape[-1])
                matrix = (rows @ rows.T / np.sum(2 * ell + 1)).reshape(2 * values.shape[:2])
                theory_powers = np.average(self._masked_theory[:, ell], axis=1, weights=2 * ell + 1)
                bands.append(BandCovariance(ell, modes, channels, matrix, *theory_powers))
        return bands


def real_modes(alm: Array, ell: Array) -> Array:
    """Return the coefficients of a range of multipoles as real numbers, whose products add up to Σ (2l + 1) C_l."""
    lmax = sht.lmax_of(alm)
    indices = np.flatnonzero((sht.ell_of(lmax) >= ell[0]) & (sht.ell_of(lmax) <= ell[-1]))
    chosen = alm[..., indices] * np.where(indices > lmax, np.sqrt(2), 1)  # Each m > 0 stands for −m too.
    return np.concatenate([chosen.real, chosen.imag], axis=-1)


def inverse(matrix: Array) -> Array:
    """Return the inverse of a covariance whose variances span many decades."""
    scales = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())) + np.finfo(float).tiny
    return np.linalg.inv(matrix / scales + RIDGE * np.eye(len(matrix))) / scales


def ilc_weights(matrix: Array) -> Array:
    """Return the weights of least variance that add up to 1: C⁻¹ a / (aᵀ C⁻¹ a), with a = 1 in every channel."""
    weights = inverse(matrix).sum(axis=1)
    return weights / weights.sum()


def noise_bound(matrix: Array, weights: Array) -> float:
    """Return Σ w_i² / (C⁻¹)_ii, an upper bound on the noise power of a weighted sum of channels.

    1 / (C⁻¹)_ii is the power of channel i that the others cannot predict, which includes all its noise.
    """
    return float(weights**2 @ (1 / inverse(matrix).diagonal()))
