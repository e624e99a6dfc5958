"""A smooth model of the channels' spectra, and the Gaussian covariance that it gives them. All are D_l in uK_CMB²."""

import numpy as np

from cmilc_hpc.common import Array

# Noise alone gives the spectra of n channels, over the noise and in ν modes, eigenvalues of up to 2 √(2n / ν), by
# Wigner's semicircle. The model keeps those that are larger by this factor. A convention.
SIGNIFICANT = 1.5


def fiducial_spectra(signal: Array, noise: Array, cmb: Array, modes: Array) -> Array:
    """Return the theory's CMB plus what else the neighbouring bins clearly hold, scaled to each bin's own level.

    A covariance that followed a bin's own scatter would bias any fit low, as an ILC's weights do.

    Shapes: signal (bin, channel, channel), noise (bin, channel), cmb (bin), the number of modes (bin) → as `signal`.
    """
    excess, fiducial = signal - cmb[:, None, None], np.empty_like(signal)
    for own in range(len(cmb)):
        others = [other for other in (own - 1, own + 1) if 0 <= other < len(cmb)] or [own]
        rms = noise[others].mean(axis=0) ** 0.5
        ratios, axes = np.linalg.eigh(excess[others].mean(axis=0) / np.outer(rms, rms))
        ratios *= ratios > SIGNIFICANT * 2 * np.sqrt(2 * len(rms) / modes[others].sum())
        level = max(np.sum(excess[own].diagonal() / rms**2), 0) / ratios.sum() if ratios.any() else 0
        fiducial[own] = cmb[own] + level * np.outer(rms, rms) * ((axes * ratios) @ axes.T)
    return fiducial


def gaussian_covariance(signal: Array, noise: Array, modes: Array, differences: int, inhomogeneity: Array) -> Array:
    """Return the covariance of the splits' cross-spectra, as (pair · bin, pair · bin).

        Cov(C_ij, C_kl) = K_bc [M_ik M_jl + M_il M_jk + u (N_ik N_jl + N_il N_jk)],   M = S + v₁ N,

    with u = v₂ (1 + 1 / d) − v₁², for d `differences` and the noise's `inhomogeneity` v of docs/method.md (15). Between
    two bins, M stands for the product of their matrix square roots, which keeps the whole positive.

    Shapes: signal S (bin, map, map), independent noise N (bin, map), and the `mode_covariance` K (bin, bin).
    """
    (first, second), (rows, columns) = inhomogeneity, np.triu_indices(noise.shape[1])
    rms, of_noise = noise**0.5, max(second * (1 + 1 / differences) - first**2, 0) * (1 + (rows == columns))
    ratios, axes = np.linalg.eigh(signal / (rms[:, :, None] * rms[:, None]))
    roots = rms[:, :, None] * ((axes * np.sqrt(first + np.maximum(ratios, 0))[:, None]) @ axes.mT)
    pair_rms, covariance = rms[:, rows] * rms[:, columns], np.empty(2 * (len(rows), len(noise)))
    for one, other in zip(*np.triu_indices(len(noise)), strict=True):
        total = roots[one] @ roots[other].T
        by_row, by_column = total[rows], total[columns]
        block = by_row[:, rows] * by_column[:, columns] + by_row[:, columns] * by_column[:, rows]
        block[np.diag_indices(len(rows))] += of_noise * pair_rms[one] * pair_rms[other]
        covariance[:, one, :, other] = modes[one, other] * block
        covariance[:, other, :, one] = modes[one, other] * block.T
    return covariance.reshape(len(rows) * len(noise), -1)
