"""The cross-spectrum of two cleaned splits, corrected for the ILC bias."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.spectra.bandpowers import Spectra

# Guards, not derived. The corrections are of first order in η, and have poles at η = 1 and 1/2.
LARGEST_ILC_BIAS, LEAST_KEPT, TENSOR_RESPONSES = 0.5, 0.5, (0.5, 1.5)


@dataclass(frozen=True)
class CrossSpectrum:
    """Cross-split bandpowers, and the bandpowers of the noise in the splits' mean.

    `tensor_response` is the fraction of the tensors' power that is left in `cross`.
    `inhomogeneity` is (⟨m⁴v⟩, ⟨m⁴v²⟩) / ⟨m⁴⟩ for the mask m and the noise's relative variance v: 1 if v is uniform.
    """

    cross: Array
    tensor_response: Array
    noise: Array
    inhomogeneity: Array


def debiased_cross(mean: Array, difference: Array, ilc_bias: Array) -> Array:
    """Return the splits' cross bandpowers without the ILC bias.

    The cross-spectrum is that of the splits' mean less that of half their difference. The weights were fitted to
    the mean, and so shrink its power by 1 − η. They raise the power of the difference, which they never saw, as
    they would raise the mean's by 1 + η if they were independent of it.
    """
    eta = np.clip(ilc_bias, -LARGEST_ILC_BIAS, LARGEST_ILC_BIAS)
    return mean * (1 + eta) / (1 - eta) - difference


def tensor_response(white_bias: Array, tensor_bias: Array) -> Array:
    """Return the fraction of the tensors' power in `debiased_cross`, which restores that of a white signal.

    A faint signal keeps (1 − η)² ≈ 1 − 2η of its power, so this is (1 − 2 η_tensor) / (1 − 2 η_white).
    """
    return np.clip(1 - 2 * (tensor_bias - white_bias) / np.maximum(1 - 2 * white_bias, LEAST_KEPT), *TENSOR_RESPONSES)


def cross_spectrum(spectra: Spectra, mask: str = "full", bins: Array | slice = slice(None)) -> CrossSpectrum:
    """Return the splits' cross bandpowers in some bins, corrected for the ILC bias of a white signal."""
    mean, difference, biases = (
        spectra.arrays[f"splits/{mask}/{name}"][..., bins] for name in ("mean", "difference", "ilc_share")
    )
    cross = debiased_cross(mean, difference, biases[0])
    return CrossSpectrum(cross, tensor_response(*biases), difference, spectra.arrays[f"splits/{mask}/unevenness"])
