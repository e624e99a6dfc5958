"""Taking templates off a masked field, bin by bin, without taking off what they fit by chance."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht

# Templates that are alike to this precision within a bin count as one.
LEAST_SINGULAR_VALUE = 1e-10
TINY = 1e-300  # A guard against 0 / 0 in a bin where a template holds nothing.


@dataclass(frozen=True)
class Regression:
    """The `weights` of the templates, (bin, template), and each bin's χ² against their being of no use."""

    weights: Array
    chi2: Array


def _inverse(matrices: Array) -> Array:
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)) + np.sqrt(TINY)
    scales = scale[:, :, None] * scale[:, None]
    return np.linalg.pinv(matrices / scales, rtol=LEAST_SINGULAR_VALUE, hermitian=True) / scales


def regress(
    field: Array,
    templates: Array,
    members: Array,
    f_sky: float,
    *,
    noise: Array | float = 0.0,
    used: Array | None = None,
) -> Regression:
    """Return the weights c for which field − c · templates has the power of the part that no template holds.

    Least squares, c = G⁻¹ g, removes the power Q = gᵀ G⁻¹ g. Of that, Q₀ = tr(G⁻¹ Cov g) is chance. Scaling c by
    s = 1 − sqrt(Q₀ / Q) removes (2s − s²) Q = Q − Q₀, and so leaves the CMB's power unbiased.

    Shapes: field (coefficient,) and templates (template, coefficient), both masked; members (bin, l). `noise`,
    (l, template), is the part of their cross-spectra that is noise. `used`, (bin, template), picks those of a bin.
    """
    modes = members * (2 * np.arange(members.shape[1]) + 1)
    gram, overlap = sht.cross_spectra(templates, templates), sht.cross_spectra(templates, field[None])[..., 0]
    power = sht.cross_spectrum(field, field)
    pairs = 1 if used is None else used[:, :, None] * used[:, None]
    inverse, g = _inverse(np.tensordot(modes, gram, 1) * pairs), modes @ (overlap - noise)
    weights = np.einsum("bij,bj->bi", inverse, g)

    def scatter(spectrum: Array) -> Array:  # Cov g, for a field of this spectrum that the templates do not hold.
        return np.tensordot(modes * spectrum, gram, 1) * pairs / f_sky

    at_ell = members.T @ weights
    left = power - 2 * np.sum(at_ell * overlap, axis=1) + np.einsum("li,lij,lj->l", at_ell, gram, at_ell)
    removed, chance = np.sum(weights * g, axis=1), np.einsum("bij,bji->b", inverse, scatter(np.maximum(left, 0)))
    scaling = 1 - np.sqrt(np.clip(chance / np.maximum(removed, chance + TINY), 0, 1))
    return Regression(weights * scaling[:, None], np.einsum("bi,bij,bj->b", g, _inverse(scatter(power)), g))


def weighted_sum(templates: Array, weights: Array) -> Array:
    """Return Σ_k weights_k(l) · template_k: (..., template, coefficient) and (l, template) → (..., coefficient)."""
    return np.sum([sht.filtered(templates[..., k, :], one) for k, one in enumerate(weights.T)], axis=0)
