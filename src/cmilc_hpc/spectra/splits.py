"""The cleaned splits: their cross-spectrum, and the ILC bias for which it is corrected.

Bandpowers are D_l in uK_CMB². Numbers in brackets are equations of docs/method.md, which derives them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.cleaning import add_scales
from cmilc_hpc.ilc.probes import probe_alm
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# A mask spreads a field's power this far past its band limit, as far as it matters to a small correction. Empirical.
MASK_REACH = 24
# Numerical guards against 0 / 0: for splits that do not differ, and where the tensors' C_l is zero.
TINY, LEAST_TENSOR = 1e-150, 1e-20
GAUSSIAN_KURTOSIS = 3
# Guards, not derived. The corrections are of first order in η, and have poles at η = 1 and 1/2. So |η| is kept below
# the first, 1 − 2η above the second, and the tensors' response within the third.
LARGEST_ILC_BIAS = 0.5
LEAST_POWER_KEPT = 0.5
TENSOR_RESPONSE_LIMITS = (0.5, 1.5)


class SplitEstimator:
    """Measures the ILC bias and the noise's inhomogeneity under one mask. It keeps the masked probes for reuse."""

    def __init__(self, master: Master, beam: Array, tensor: Array) -> None:
        """`tensor` is the C_l of primordial B modes, without the beam."""
        self.master = master
        white = np.arange(len(beam)) >= 2
        self._signal_spectra = np.array([white, np.maximum(tensor, LEAST_TENSOR) * beam**2])
        self._signal_bandpowers = self._signal_spectra / beam**2 @ master.windows.T
        self._masked_probes: dict[tuple[int, int], Array] = {}

    def ilc_bias(self, responses: Sequence[Array]) -> Array:
        """Return η_b = −C_b(u, δwᵀd) / C_b(u, u) (11), as (2, bin), averaged over the probes u.

        `responses` has each scale's δwᵀd, (probe, coefficient). Row 0 is for a white signal, as lensing and noise
        nearly are. Row 1 is for tensors, which lose more in the first bin, as their power lies at its lowest l.
        """
        cancelled = np.zeros(self._signal_bandpowers.shape)
        for index in range(max(map(len, responses), default=0)):
            # The scales have different numbers of probes, and each is averaged over its own.
            by_scale = [scale[index] / len(scale) for scale in responses if index < len(scale)]
            lmax = max(sht.lmax_of(alm) for alm in by_scale)
            masked_lmax = min(lmax + MASK_REACH, self.master.lmax)
            if (index, lmax) not in self._masked_probes:
                probe = probe_alm(index, lmax)
                weighted = [sht.filtered(probe, spectrum[: lmax + 1]) for spectrum in self._signal_spectra]
                self._masked_probes[index, lmax] = self.master.masked(
                    np.array(weighted, by_scale[0].dtype), masked_lmax
                )
            response = self.master.masked(add_scales(by_scale, lmax), masked_lmax)
            cancelled -= [self.master.decoupled(probe, response) for probe in self._masked_probes[index, lmax]]
        return cancelled / self._signal_bandpowers

    def noise_inhomogeneity(self, difference: Array) -> Array:
        """Return the v₁ and v₂ of (15): (⟨m⁴v⟩, ⟨m⁴v²⟩) / ⟨m⁴⟩, for the mask m and the noise's relative variance v.

        `difference` has the coefficients of a map n of the noise. If that is Gaussian, ⟨n²⟩ ∝ v and ⟨n⁴⟩ ∝ 3v².
        """
        grid = gauss_legendre(self.master.lmax)
        squared_mask = grid.synthesise(sht.resize(self.master.mask_alm, self.master.lmax).astype(difference.dtype)) ** 2
        power = grid.synthesise(difference).astype(float) ** 2

        def mean(values: Array, weight: Array) -> float:
            return float((values * weight).sum(axis=1) @ grid.area / (weight.sum(axis=1) @ grid.area))

        power /= max(mean(power, squared_mask), TINY)
        return np.array([mean(power, squared_mask**2), mean(power**2, squared_mask**2) / GAUSSIAN_KURTOSIS])


@dataclass(frozen=True)
class CrossSpectrum:
    """The splits' cross-spectrum, and what its variance needs.

    Attributes:
        cross: (bin), the bandpowers, corrected for the ILC bias.
        tensor_response: (bin), the fraction of the tensors' power that is left in them.
        noise: (bin), the bandpowers of the noise in the splits' mean.
        inhomogeneity: (2), from `SplitEstimator.noise_inhomogeneity`. Both are 1 for uniform noise.
        differences: The number of independent differences on which the noise was measured. It is one less than that of
            the splits, unless some channels have fewer.
    """

    cross: Array
    tensor_response: Array
    noise: Array
    inhomogeneity: Array
    differences: float = 1

    @property
    def noise_terms(self) -> Array:
        """Return the weights of 2 S N and of N² in a mode's variance. The noise's own estimate adds to the last."""
        return self.inhomogeneity * [1, 1 + 1 / self.differences]


def independent_count(powers: Array) -> float:
    """Return d = (Σ N_jj)² / Σ N_jk²: the differences' mean power has the variance of that of d independent ones.

    `powers`, (difference, difference, bin), has their bandpowers N with each other. They correlate as far as a map's
    noise comes from channels that have fewer splits.
    """
    summed = powers.sum(axis=-1)
    return max(float(np.trace(summed) ** 2 / max(np.sum(summed**2), TINY)), 1.0)


def debiased_cross(mean: Array, difference: Array, ilc_bias: Array) -> Array:
    """Return the splits' cross bandpowers without the ILC bias: P (1 + η) / (1 − η) − N (9). All are (bin).

    P is the power of the splits' `mean`, and N that of their `difference`. The weights were fitted to the mean, so they
    shrink its power by ηP. They never saw the difference, and add ηP to it. That is a little too much where the
    weights mostly cancel foregrounds; docs/method.md has the size.
    """
    return mean * _gain(ilc_bias) - difference


def _gain(ilc_bias: Array) -> Array:
    eta = np.clip(ilc_bias, -LARGEST_ILC_BIAS, LARGEST_ILC_BIAS)
    return (1 + eta) / (1 - eta)


def ilc_gain(spectra: Spectra, mask: str = "full") -> Array:
    """Return the factor by which `debiased_cross` raises the power of the splits' mean."""
    return _gain(spectra.arrays[f"splits/{mask}/ilc_share"][0])


def tensor_response(white_bias: Array, tensor_bias: Array) -> Array:
    """Return the fraction of the tensors' power in `debiased_cross`, which restores that of a white signal.

    A faint signal keeps (1 − η)² ≈ 1 − 2η of its power, so this is (1 − 2 η_tensor) / (1 − 2 η_white) (12).
    """
    white_kept = np.maximum(1 - 2 * white_bias, LEAST_POWER_KEPT)
    return np.clip(1 - 2 * (tensor_bias - white_bias) / white_kept, *TENSOR_RESPONSE_LIMITS)


def cross_bandpowers(spectra: Spectra, mask: str = "full", bins: Array | slice = slice(None)) -> CrossSpectrum:
    """Return the splits' cross bandpowers in some bins, corrected for the ILC bias of a white signal."""
    mean, difference, (white_bias, tensor_bias) = (
        spectra.arrays[f"splits/{mask}/{name}"][..., bins] for name in ("mean", "difference", "ilc_share")
    )
    return CrossSpectrum(
        cross=debiased_cross(mean, difference, white_bias),
        tensor_response=tensor_response(white_bias, tensor_bias),
        noise=difference,
        inhomogeneity=spectra.arrays[f"splits/{mask}/unevenness"],
        differences=float(spectra.arrays.get("splits/differences", [1])[0]),
    )
