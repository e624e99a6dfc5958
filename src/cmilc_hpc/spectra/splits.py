"""The cleaned splits: their cross-spectrum, and the ILC bias for which it is corrected."""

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
TINY = 1e-150  # A guard against 0 / 0 for splits that do not differ.
LEAST_TENSOR = 1e-20  # The same guard, where the tensors' C_l is zero.
GAUSSIAN_KURTOSIS = 3


class SplitEstimator:
    """Holds the masked probes, which every method and realisation share."""

    def __init__(self, master: Master, beam: Array, tensor: Array) -> None:
        """`tensor` is the C_l of primordial B modes, without the beam."""
        self.master = master
        self._shapes = np.array([np.arange(len(beam)) >= 2, np.maximum(tensor, LEAST_TENSOR) * beam**2])
        self._probe_power = self._shapes / beam**2 @ master.windows.T
        self._probes: dict[tuple[int, int], Array] = {}

    def ilc_bias(self, responses: Sequence[Array]) -> Array:
        """Return η, (2, bin), from each scale's responses to its probes, (probe, coefficient).

        Row 0 is for a white signal, as lensing and noise nearly are. Row 1 is for tensors, which lose more in the
        first bin, as their power lies at its lowest l.
        """
        cancelled = np.zeros(self._probe_power.shape)
        for index in range(max(map(len, responses), default=0)):
            parts = [scale[index] / len(scale) for scale in responses if index < len(scale)]
            limit = max(sht.lmax_of(part) for part in parts)
            reach = min(limit + MASK_REACH, self.master.lmax)
            if (index, limit) not in self._probes:
                probe = probe_alm(index, limit)
                shaped = np.array([sht.filtered(probe, shape[: limit + 1]) for shape in self._shapes], parts[0].dtype)
                self._probes[index, limit] = self.master.masked(shaped, reach)
            response = self.master.masked(add_scales(parts, limit), reach)
            cancelled -= [self.master.decoupled(probe, response) for probe in self._probes[index, limit]]
        return cancelled / self._probe_power

    def noise_inhomogeneity(self, difference: Array) -> Array:
        """Return how the noise's variance v varies under the mask m: (⟨m⁴v⟩, ⟨m⁴v²⟩) / ⟨m⁴⟩.

        For a Gaussian map of the noise, n² has the mean v and n⁴ the mean 3v².
        """
        grid = gauss_legendre(self.master.lmax)
        mask = grid.synthesise(sht.resize(self.master.mask_alm, self.master.lmax).astype(difference.dtype)) ** 2
        power = grid.synthesise(difference).astype(float) ** 2

        def mean(values: Array, weight: Array) -> float:
            return float((values * weight).sum(axis=1) @ grid.area / (weight.sum(axis=1) @ grid.area))

        power /= max(mean(power, mask), TINY)
        return np.array([mean(power, mask**2), mean(power**2, mask**2) / GAUSSIAN_KURTOSIS])


# Guards, not derived. The corrections are of first order in η, and have poles at η = 1 and 1/2.
LARGEST_ILC_BIAS, LEAST_KEPT, TENSOR_RESPONSES = 0.5, 0.5, (0.5, 1.5)


@dataclass(frozen=True)
class CrossSpectrum:
    """Cross-split bandpowers, and the bandpowers of the noise in the splits' mean.

    `tensor_response` is the fraction of the tensors' power that is left in `cross`.
    `inhomogeneity` is (⟨m⁴v⟩, ⟨m⁴v²⟩) / ⟨m⁴⟩ for the mask m and the noise's relative variance v: 1 if v is uniform.
    The noise was measured on so many `differences`.
    """

    cross: Array
    tensor_response: Array
    noise: Array
    inhomogeneity: Array
    differences: int = 1

    @property
    def noise_terms(self) -> Array:
        """Return the weights of 2 S N and of N² in a mode's variance. The noise's own estimate adds to the last."""
        return self.inhomogeneity * [1, 1 + 1 / self.differences]


def debiased_cross(mean: Array, difference: Array, ilc_bias: Array) -> Array:
    """Return the splits' cross bandpowers without the ILC bias.

    The cross-spectrum is that of the splits' mean less that of their differences. The weights were fitted to
    the mean, and so shrink its power by 1 − η. They raise the power of the difference, which they never saw, as
    they would raise the mean's by 1 + η if they were independent of it. That is a little too much where the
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

    A faint signal keeps (1 − η)² ≈ 1 − 2η of its power, so this is (1 − 2 η_tensor) / (1 − 2 η_white).
    """
    return np.clip(1 - 2 * (tensor_bias - white_bias) / np.maximum(1 - 2 * white_bias, LEAST_KEPT), *TENSOR_RESPONSES)


def cross_bandpowers(spectra: Spectra, mask: str = "full", bins: Array | slice = slice(None)) -> CrossSpectrum:
    """Return the splits' cross bandpowers in some bins, corrected for the ILC bias of a white signal."""
    mean, difference, biases = (
        spectra.arrays[f"splits/{mask}/{name}"][..., bins] for name in ("mean", "difference", "ilc_share")
    )
    cross = debiased_cross(mean, difference, biases[0])
    count = int(spectra.arrays.get("splits/differences", [1])[0])
    return CrossSpectrum(
        cross, tensor_response(*biases), difference, spectra.arrays[f"splits/{mask}/unevenness"], count
    )
