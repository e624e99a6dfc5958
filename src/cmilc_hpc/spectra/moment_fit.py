"""The CMB's bandpowers from a fit of the moments' spectra: the method `robust` where there are no maps.

In each bin the channels' spectra are C = s 11ᵀ + Σ_jk P_jk a_j a_kᵀ, for the CMB's power s, and the moments'
frequency spectra a (Eqs. 27 and 29) and cross-powers P. That is linear, so the P are marginalised exactly. Those of
the dust and the synchrotron themselves are free in each bin. The others have Gaussian priors that are nearly smooth in
l, and that scale with the measured foregrounds. How rough they are is chosen by the combinations of spectra that hold
no CMB. Nothing in the weights depends on s.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.channels import ChannelSpectra, CmbBandpowers, pair_products

# These priors were tuned on the Simons Observatory's channels, with the kinds of sky that docs/validation.md names.
# Each moment's rms, over that of its foreground. Two moments have a cross-power of the product of theirs.
SPREADS = {"dust": 1.0, "dust_beta": 0.08, "dust_temp": 1.0, "dust_beta2": 0.08**2}
SPREADS |= {"sync": 1.0, "sync_beta": 0.15, "sync_beta2": 0.15**2}
# Varying spectra also turn E modes and large scales into B, which raises the power of any two higher moments so much.
MIXING = 6.0
# The power of each index's moment, over its foreground's. It is what decorrelates the channels.
DECORRELATION = {"dust_beta": 0.3, "sync_beta": 0.3}
# The correlation of a moment of the dust with one of the synchrotron.
CORRELATION = 0.4
# The scatter from bin to bin, relative to the prior: of a `DECORRELATION`, and of any other term.
SMOOTH_SCATTER, ROUGH_SCATTER = 0.1, 1.5
# The factors on those scatters, and on `MIXING`, that are tried. Easy skies would take less than the first, which
# would gain little, and be unsafe on a hard sky that looks easy by chance.
ROUGHNESSES = (0.5, 1.0, 2.0)
# The spectra go as D_l ∝ (l / PIVOT_ELL)^SLOPE, about as Planck found, and the prior of the slope has this width.
PIVOT_ELL, SLOPE, SLOPE_SPREAD = 80, -0.5, 0.5
# The priors are wide, so that the weights are safe on hard skies. The errors allow for this share of their width.
ALLOWANCE = 0.25
# The synchrotron's D_l in uK_RJ² at 23 GHz and PIVOT_ELL, in the cleanest tenth of the sky, rounded up. It is fitted
# only if some bin measures it to within `SYNC_SEEN`. Otherwise it could not be told from the CMB.
USUAL_SYNC, SYNC_SEEN = 3.0, 10.0


@dataclass(frozen=True)
class MomentFit:
    """The `cmb`, the χ² of all that holds no CMB, and the `roughness` that suits that best.

    Where the synchrotron is not fitted, `unseen_sync`, (bin), is what `USUAL_SYNC` would add to the bandpowers.
    """

    cmb: CmbBandpowers
    chi2: float
    dof: int
    roughness: float
    unseen_sync: Array | None


def _family(moment: str) -> str:
    """Return the foreground of which this is a moment."""
    return moment.partition("_")[0]


def _level(spectra: ChannelSpectra, seds: Array, shape: Array) -> tuple[float, float]:
    """Return the D_l at `PIVOT_ELL` of the first of some spectra, and its least error in any one bin.

    The others and the CMB are fitted with it, in each bin. A faint foreground is given the level of its error.
    """
    seds, bins = np.vstack([seds, np.ones(seds.shape[1])]), np.arange(len(shape))
    design = pair_products(seds, seds).T
    weighted = np.linalg.solve(spectra.covariance[bins, :, bins], design[None])
    covariance = np.linalg.inv(design.T @ weighted)
    levels = np.einsum("bk,bpk,bp->b", covariance[:, 0], weighted, spectra.signal) / shape
    weights = shape**2 / covariance[:, 0, 0]
    return float(np.hypot(weights @ levels / weights.sum(), weights.sum() ** -0.5)), float(weights.max() ** -0.5)


def _term_prior(first: str, second: str, ell: Array, roughness: float) -> Array:
    """Return the covariance, (bin, bin), of a higher moment's cross-power, in units of the foregrounds' mean power."""
    higher, log_ell, own = ("_" in first) + ("_" in second), np.log(ell / PIVOT_ELL), np.eye(len(ell))
    smooth = 1 + SLOPE_SPREAD**2 * np.outer(log_ell, log_ell)
    if first == second and first in DECORRELATION:
        return DECORRELATION[first] ** 2 * (smooth + (roughness * SMOOTH_SCATTER) ** 2 * own)
    width = (
        SPREADS[first]
        * SPREADS[second]
        * MIXING ** (higher - 1)
        * (1 if _family(first) == _family(second) else CORRELATION)
    )
    return width**2 * (smooth * roughness ** (2 * higher - 2) + (roughness * ROUGH_SCATTER) ** 2 * own)


@dataclass(frozen=True)
class _LeastSquares:
    """The matrix `to_cmb`, (bin · pair, bin), the `covariance` of its result, and the χ² and −2 ln L of the rest."""

    to_cmb: Array
    covariance: Array
    chi2: float
    deviance: float


def _least_squares(signal: Array, covariance: Array, free: Array) -> _LeastSquares:
    """Solve p = (Uᵀ V⁻¹ U)⁻¹ Uᵀ V⁻¹ Ĉ, where U has the CMB's 11ᵀ and the `free` patterns, in each bin.

    The likelihood with p marginalised has −2 ln L = χ² + ln |V| + ln |Uᵀ V⁻¹ U|. Wide priors in V, in the place of
    columns of U, would lose the CMB to rounding under bright dust.

    Shapes: Ĉ (bin, pair), V (bin · pair)², which is overwritten, and `free` (term, pair).
    """
    from scipy.linalg import cholesky, solve_triangular  # Planning imports this module, and need not pay for scipy.

    (bins, pairs), factor = signal.shape, cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    design = np.hstack([np.kron(np.eye(bins), pattern[:, None]) for pattern in (*free, np.ones(pairs))])
    whitened = solve_triangular(factor, np.column_stack([design, signal.ravel()]), lower=True, check_finite=False)
    basis, triangle = np.linalg.qr(whitened)
    of_cmb = slice(-bins - 1, -1)
    root = np.linalg.inv(triangle[of_cmb, of_cmb])
    to_cmb = solve_triangular(factor, basis[:, of_cmb] @ root.T, lower=True, trans="T", check_finite=False)
    chi2, pivots = float(triangle[-1, -1] ** 2), np.append(factor.diagonal(), triangle.diagonal()[:-1])
    return _LeastSquares(to_cmb, root @ root.T, chi2, chi2 + float(np.log(pivots**2).sum()))


def fit_moments(spectra: ChannelSpectra, bands: Sequence[Band], pivots: Pivots) -> MomentFit:
    """Return the least-squares CMB, under the spectra's covariance plus the priors. The priors widen while that helps.

    Raises LinAlgError if that sum is not positive definite.
    """
    (bins, pairs), shape = spectra.signal.shape, (spectra.centres / PIVOT_ELL) ** SLOPE
    seds = {name: mixing_matrix(bands, [], pivots, keep=name)[:, 0] for name in SPREADS}
    sync, sync_error = _level(spectra, np.array([seds["sync"], seds["dust"]]), shape) if len(bands) > 2 else (0, np.inf)
    families = ["dust", "sync"] if sync_error < SYNC_SEEN else ["dust"]
    levels = {"dust": _level(spectra, np.array([seds[name] for name in families]), shape)[0], "sync": sync}
    rms = {name: sed * levels[_family(name)] ** 0.5 for name, sed in seds.items() if _family(name) in families}
    every = {
        (one, other): pair_products(rms[one], rms[other]) * (1 + (one != other))
        for one, other in combinations_with_replacement(rms, 2)
    }
    free = np.array([every.pop(term) for term in combinations_with_replacement(families, 2)])
    terms, patterns = list(every), np.array(list(every.values()))

    own, solved = spectra.covariance.reshape(bins * pairs, -1), {}
    for roughness in ROUGHNESSES:
        kernels = np.array([_term_prior(*term, spectra.centres, roughness) for term in terms]) * np.outer(shape, shape)
        prior = np.tensordot(kernels, patterns[:, :, None] * patterns[:, None], (0, 0)).transpose(0, 2, 1, 3)
        solved[roughness] = _least_squares(spectra.signal, (spectra.covariance + prior).reshape(own.shape), free)
        if (best := min(solved, key=lambda tried: solved[tried].deviance)) != roughness:
            break
    to_cmb = solved[best].to_cmb
    statistical = to_cmb.T @ own @ to_cmb
    covariance = statistical + ALLOWANCE**2 * (solved[best].covariance - statistical)
    cross, lensing, tensor = np.array([spectra.signal, *spectra.theory]).reshape(3, -1) @ to_cmb
    usual_sync = USUAL_SYNC * np.outer(shape, pair_products(seds["sync"], seds["sync"])).ravel()
    return MomentFit(
        cmb=CmbBandpowers(spectra.centres, cross, covariance, lensing, tensor),
        chi2=solved[best].chi2,
        dof=bins * (pairs - 1 - len(free)),
        roughness=best,
        unseen_sync=None if "sync" in families else usual_sync @ to_cmb,
    )
