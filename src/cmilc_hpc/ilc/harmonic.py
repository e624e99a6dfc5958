"""An ILC of masked fields, with one set of weights for each l. All that it needs is the channels' cross-spectra."""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.weights import channel_weights, cholesky_solve, factorise
from cmilc_hpc.sphere import sht

# The covariance at l is a mean under a Gaussian in ln(l + KERNEL_OFFSET), of this width. A narrower one follows the
# foregrounds' steep spectrum better, but cancels more of the CMB. Both were tuned for LiteBIRD and PICO.
KERNEL_WIDTH, KERNEL_OFFSET = 0.5, 8
# A convention: noise varies slowly with l, so a wider mean can keep its scatter out of the weights.
NOISE_KERNEL_WIDTH = 1.0


def spectra_matrix(first: Array, second: Array) -> Array:
    """Return `sht.cross_spectra`, (l, first, second), by one matrix product for each l, which suits many fields."""
    lmax = sht.lmax_of(first)
    ell = sht.ell_of(lmax)
    order = np.argsort(ell, kind="stable")
    # Each m > 0 stands for −m too.
    scale = np.sqrt(np.where(np.arange(len(ell)) > lmax, 2, 1) / (2 * ell + 1))
    rows, columns = ((alm * scale).take(order, axis=-1).view(float) for alm in (first, second))
    spans = (slice(multipole * (multipole + 1), (multipole + 1) * (multipole + 2)) for multipole in range(lmax + 1))
    return np.array([rows[:, span] @ columns[:, span].T for span in spans])


def local_mean(spectra: Array, lmin: int, width: float = KERNEL_WIDTH) -> Array:
    """Return the mean of some spectra, (l, ...), over the multipoles near each l, from `lmin` on."""
    ell = np.arange(len(spectra))
    position = np.log(np.maximum(ell, lmin) + KERNEL_OFFSET)
    kernel = np.exp(-((position[:, None] - position) ** 2) / (2 * width**2)) * (ell >= lmin)
    kernel *= (2 * ell + 1) / (ell + KERNEL_OFFSET)
    return np.tensordot(kernel / kernel.sum(axis=1, keepdims=True), spectra, 1)


def weighted_sum(weights: Array, alm: Array) -> Array:
    """Return Σ_c w_c(l) a_c: weights (l, channel), alm (..., channel, coefficient) → (..., coefficient)."""
    return np.einsum("ic,...ci->...i", weights[sht.ell_of(sht.lmax_of(alm))], alm)


def harmonic_weights(covariance: Array, correlations: Array, mixing: Array) -> Array:
    """Return the weights that keep column 0 of `mixing` and null the others, and their change by each probe.

    They are those of `channel_weights`, for the `covariance`, which is the `local_mean` of the channels' spectra.
    A probe u in the CMB changes them by δw, through its `correlations` with the channels, averaged alike. That is exact
    for a probe of any size, since δw depends on the data only through combinations that hold no CMB.

    Shapes: covariance (l, channel, channel), correlations (l, channel, probe), mixing (channel, constraint)
    → (l, channel, 1 + probe).
    """
    whitener = np.diag(covariance.mean(axis=0).diagonal() ** -0.5)
    factor = factorise(whitener @ covariance @ whitener)
    return channel_weights(factor, whitener, mixing, c_inv_probes=cholesky_solve(factor, whitener @ correlations))


def free_modes(covariance: Array, noise: Array, mixing: Array) -> tuple[Array, Array]:
    """Return the independent combinations of channels that hold no spectrum of `mixing`, and their power over noise.

    They are the V and λ with Aᵀ V = 0, Vᵀ N V = 1 and Vᵀ C V = diag λ. Noise alone has λ = 1.

    Shapes: C and N (l, channel, channel), mixing A (channel, constraint) → λ (l, mode), V (l, channel, mode).
    """
    whitener = np.linalg.inv(factorise(noise))
    basis = whitener.mT @ np.linalg.qr(whitener @ mixing, mode="complete").Q[..., mixing.shape[1] :]
    power, rotation = np.linalg.eigh(basis.mT @ covariance @ basis)
    return power, basis @ rotation


def cautious_weights(covariance: Array, noise: Array, correlations: Array, mixing: Array) -> Array:
    """Return weights like the `harmonic_weights` that take all of each foreground above the noise.

    Those of least variance are w₀ − Σ v (vᵀ C w₀) / λ, for the weights of least noise w₀ and the `free_modes`. They
    leave 1 / λ of each mode's foreground, to save noise. These divide by max(λ − 1, 1) instead, and so leave none of it
    from λ = 2 on. No λ holds the CMB, so the change by each probe is still exact.

    `noise` has the shape of the `covariance`. A row with none, such as a lensing template, counts as all noise.
    """
    noise = noise + covariance * np.diag(noise[-1].diagonal() == 0)
    whitener = np.diag(noise.mean(axis=0).diagonal() ** -0.5)
    quietest = channel_weights(factorise(whitener @ noise @ whitener), whitener, mixing)
    power, modes = free_modes(covariance, noise, mixing)
    regression = modes / np.maximum(power - 1, 1)[:, None] @ modes.mT
    return np.concatenate([quietest - regression @ covariance @ quietest, -regression @ correlations], axis=-1)
