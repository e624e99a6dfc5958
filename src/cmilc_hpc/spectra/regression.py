"""Fitting templates to a masked field, bin by bin, without removing the power that they fit by chance."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht

# A numerical guard: templates that are alike to this precision within a bin count as one.
LEAST_SINGULAR_VALUE = 1e-10


@dataclass(frozen=True)
class Regression:
    """The templates' `weights`, (bin, template), and each bin's `chi2` against their not correlating with the field."""

    weights: Array
    chi2: Array


def _pseudo_inverse(matrices: Array) -> Array:
    """Invert (bin, template, template). Each is scaled to a unit diagonal first, so that units do not matter."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scale[scale == 0] = 1  # A template may hold nothing in a bin.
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

    In each bin, G = Σ (2l + 1) C_l(templates, templates) and g = Σ (2l + 1) C_l(templates, field). Least squares,
    c = G⁻¹ g, removes the power Q = gᵀ G⁻¹ g, of which Q₀ = tr(G⁻¹ Cov g) is chance. Scaling c by
    s = 1 − sqrt(Q₀ / Q) removes (2s − s²) Q = Q − Q₀, and so leaves the CMB's power unbiased (docs/method.md, 19).

    Shapes: field (coefficient) and templates (template, coefficient), both masked; `members` (bin, l) is 1 where l is
    in a bin. `noise`, (l, template), is the part of their cross-spectra that is noise. `used`, (bin, template), picks
    each bin's templates. The weights are in the field's unit over the templates'.
    """
    modes = members * (2 * np.arange(members.shape[1]) + 1)
    template_spectra = sht.cross_spectra(templates, templates)
    cross_spectra = sht.cross_spectra(templates, field[None])[..., 0]
    field_spectrum = sht.cross_spectrum(field, field)
    used_pairs = 1 if used is None else used[:, :, None] * used[:, None]

    def covariance_of_g(spectrum: Array) -> Array:
        """Return Cov g for a field of this spectrum that does not correlate with the templates."""
        return np.tensordot(modes * spectrum, template_spectra, 1) * used_pairs / f_sky

    inverse_gram = _pseudo_inverse(np.tensordot(modes, template_spectra, 1) * used_pairs)
    g = modes @ (cross_spectra - noise)
    weights = np.einsum("bij,bj->bi", inverse_gram, g)

    weights_by_ell = members.T @ weights
    spectrum_left = (
        field_spectrum
        - 2 * np.sum(weights_by_ell * cross_spectra, axis=1)
        + np.einsum("li,lij,lj->l", weights_by_ell, template_spectra, weights_by_ell)
    )
    removed = np.sum(weights * g, axis=1)
    by_chance = np.einsum("bij,bji->b", inverse_gram, covariance_of_g(np.maximum(spectrum_left, 0)))
    chance_share = np.divide(by_chance, removed, out=np.ones(len(removed)), where=removed > np.abs(by_chance))
    scaling = 1 - np.sqrt(np.maximum(chance_share, 0))
    chi2 = np.einsum("bi,bij,bj->b", g, _pseudo_inverse(covariance_of_g(field_spectrum)), g)
    return Regression(weights * scaling[:, None], chi2)


def weighted_sum(templates: Array, weights: Array) -> Array:
    """Return Σ_k weights_k(l) · template_k: (..., template, coefficient) and (l, template) → (..., coefficient)."""
    return np.sum([sht.filtered(templates[..., k, :], weight) for k, weight in enumerate(weights.T)], axis=0)
