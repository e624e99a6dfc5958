"""An ILC of masked fields, with one set of weights for each l. All that it needs is the channels' cross-spectra."""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.weights import channel_weights, cholesky_solve, factorise
from cmilc_hpc.sphere import sht

# The covariance at l is a mean under a Gaussian in ln(l + KERNEL_OFFSET), of this width. A narrower one follows the
# foregrounds' steep spectrum better, but cancels more of the CMB. Both were tuned for LiteBIRD and PICO.
KERNEL_WIDTH, KERNEL_OFFSET = 0.5, 8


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


def smoothing_kernel(lmax: int, lmin: int, width: float = KERNEL_WIDTH) -> Array:
    """Return the weight, (l, L), of each multipole L from `lmin` on in the covariance at l. It is not normalised."""
    ell = np.arange(lmax + 1)
    position = np.log(np.maximum(ell, lmin) + KERNEL_OFFSET)
    kernel = np.exp(-((position[:, None] - position) ** 2) / (2 * width**2)) * (ell >= lmin)
    return kernel * (2 * ell + 1) / (ell + KERNEL_OFFSET)


def weighted_sum(weights: Array, alm: Array) -> Array:
    """Return Σ_c w_c(l) a_c: weights (l, channel), alm (..., channel, coefficient) → (..., coefficient)."""
    return np.einsum("ic,...ci->...i", weights[sht.ell_of(sht.lmax_of(alm))], alm)


def harmonic_weights(spectra: Array, probes: Array, mixing: Array, lmin: int) -> Array:
    """Return the weights that keep column 0 of `mixing` and null the others, and their change by each probe.

    They are those of `channel_weights`, for the `spectra` averaged over the multipoles near each l, from `lmin` on.
    A probe u in the CMB changes them by δw, through its cross-spectra with the channels, `probes`. That is exact for a
    probe of any size, since δw depends on the data only through combinations that hold no CMB.

    Shapes: spectra (l, channel, channel), probes (l, channel, probe), mixing (channel, constraint)
    → (l, channel, 1 + probe).
    """
    kernel = smoothing_kernel(len(spectra) - 1, lmin)
    covariance, correlations = np.tensordot(kernel, spectra, 1), np.tensordot(kernel, probes, 1)
    whitener = np.diag(covariance.mean(axis=0).diagonal() ** -0.5)
    factor = factorise(whitener @ covariance @ whitener)
    return channel_weights(factor, whitener, mixing, c_inv_probes=cholesky_solve(factor, whitener @ correlations))
