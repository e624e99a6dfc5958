"""Residual foregrounds, measured by how the cleaned power varies from zone to zone. The CMB's does not."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.templates import Subtracted

# How far the residual may depart from the model, as a share of itself: in one zone, and in one band.
ZONE_ERROR, BAND_ERROR = 0.2, 0.1
# Over many Galaxies the model misses by this share of the amplitude. That is small beside the amplitude's own error,
# unless it is measured to more than so many sigmas. The part beyond those is added to the errors.
MODEL_ERROR, CLEAR_DETECTION = 0.2, 6
REFITS = 4
# Numerical guards: zones that a band cannot resolve, and zones whose tracers are all alike.
RIDGE, WIDEST_PRIOR = 1e-6, 100
# How often chance alone may make an even delensing look uneven.
UNEVEN_CHANCE = 0.001


@dataclass(frozen=True)
class ZoneFit:
    """The residual's mean D_l under the mask, `amplitude` ± `sigma`, from the contrast between the zones alone.

    `excess` is how far each band's power under the mask lies above its isotropic part. Its error is that of the
    amplitude times `shape`, a further one of this `covariance`, and a `model_error` in each bin. `powers`,
    (band, zone), is what was fitted, `residual` the model's foregrounds, and `variance` the powers' own covariance.
    """

    amplitude: float
    sigma: float
    excess: Array
    shape: Array
    covariance: Array
    model_error: float
    chi2: float
    dof: int
    powers: Array
    residual: Array
    variance: Array
    delensed: bool


def _mean(values: Array, areas: Array) -> Array:
    """Return each band's mean over the mask."""
    return np.sum(values * areas, axis=-1)


def _covariance(unit: Array, variances: Array) -> Array:
    sigma = np.sqrt(variances).ravel()
    return (unit + RIDGE * np.diag(unit.diagonal())) * np.outer(sigma, sigma)


def _is_even(taken: Array, left: Array, areas: Array, unit: Array) -> bool:
    """Say whether delensing took the same power from every zone. If not, what it left would pass for foregrounds."""
    from scipy.special import chdtrc  # Planning imports this module, and need not pay for scipy.

    bands, zones = taken.shape
    mean, rest = np.maximum(_mean(taken, areas), 0)[:, None], _mean(left, areas)[:, None]
    if not mean.any():
        return True
    covariance = _covariance(unit, np.broadcast_to(mean**2 + 2 * mean * rest + RIDGE * rest**2, taken.shape))
    design = np.kron(mean, np.eye(zones))
    information = design.T @ np.linalg.solve(covariance, design)
    pattern = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, taken.ravel()))
    pattern -= information.sum(axis=0) @ pattern / information.sum()
    return bool(chdtrc(zones - 1, pattern @ information @ pattern) > UNEVEN_CHANCE)


def _positive_part(matrix: Array, scale: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


def fit_zones(measured: Subtracted, gain: Array, lensing: Array) -> ZoneFit:
    """Fit power(band, zone) = isotropic(band) + amplitude · level(band, zone), by generalised least squares.

    The isotropic part is free in every band, so nothing is assumed of the CMB. Only the first bands are fitted,
    one for each `gain`, which undoes the ILC bias. `lensing` is their D_l before delensing: the least variance.
    """
    areas = measured.areas[: len(gain)]
    bands, zones = areas.shape
    (mean, difference, taken), levels = measured.powers[:, :bands], measured.levels[:bands]
    unit = measured.covariance[: levels.size, : levels.size]
    delensed = _is_even(taken, mean, areas, unit)
    powers = gain[:, None] * (mean if delensed else mean + taken) - difference
    least = np.maximum(lensing - delensed * _mean(taken, areas), RIDGE * _mean(mean, areas))
    least = np.maximum(least, powers.min(axis=1))
    # One band's noise in one zone is itself noisy, and weighting by it would bias the fit. The last has most modes.
    pattern = measured.powers[1, -1] + np.finfo(float).tiny
    noise = np.outer(_mean(difference, areas) / _mean(pattern, areas), pattern)

    each_band, each_zone = np.kron(np.eye(bands), np.ones((zones, 1))), np.tile(np.eye(zones), (bands, 1))
    design = np.column_stack([each_band, levels.ravel()])
    departures = levels.reshape(-1, 1) * np.hstack([ZONE_ERROR * each_zone, BAND_ERROR * each_band])
    prior = np.diag([*[0] * bands, (WIDEST_PRIOR * np.max(mean)) ** -2])

    def scatter(isotropic: Array, amplitude: float) -> Array:
        total = np.maximum(isotropic, least)[:, None] + noise
        return _covariance(unit, total**2 + noise**2 + 2 * total * amplitude * levels)

    found = np.append(_mean(powers, areas), 0)
    for _ in range(REFITS):
        isotropic, positive = found[:-1], max(found[-1], 0)
        variance = scatter(isotropic, positive)
        weight = np.linalg.inv(variance + positive**2 * departures @ departures.T)
        errors = np.linalg.inv(design.T @ weight @ design + prior)
        found = errors @ design.T @ weight @ powers.ravel()

    shape, misfit = -errors[:-1, -1] / errors[-1, -1], powers.ravel() - design @ found
    # The bandpowers' own covariance holds the variance of the mask's mean already.
    over_the_mask = each_band.T * areas.ravel()
    counted = over_the_mask @ scatter(isotropic, 0) @ over_the_mask.T
    further = errors[:-1, :-1] - errors[-1, -1] * np.outer(shape, shape) - counted
    model_variance = MODEL_ERROR**2 * max(found[-1] ** 2 - CLEAR_DETECTION**2 * errors[-1, -1], 0)
    return ZoneFit(
        amplitude=float(found[-1]),
        sigma=float((errors[-1, -1] + model_variance) ** 0.5),
        excess=_mean(powers, areas) - found[:-1],
        shape=shape,
        covariance=_positive_part(further, counted.diagonal() ** 0.5),
        model_error=float(model_variance**0.5),
        chi2=float(misfit @ weight @ misfit),
        dof=len(misfit) - len(found),
        powers=powers,
        residual=found[-1] * levels,
        variance=variance,
        delensed=delensed,
    )


def r_by_zone(zones: ZoneFit, lensing: Array, tensor: Array) -> dict[str, Array]:
    """Return the r that each zone alone gives if it has no residual, its error, and the model's residual as an r.

    `lensing` and `tensor` are each band's D_l.
    """
    bands, count = zones.powers.shape
    blocks = np.einsum("azbz->zab", zones.variance.reshape(bands, count, bands, count))
    weights = np.linalg.solve(blocks, np.broadcast_to(tensor[:, None], (count, bands, 1)))[..., 0]
    variance = 1 / (weights @ tensor)
    r, residual = (
        variance * np.sum(weights.T * one, axis=0) for one in (zones.powers - lensing[:, None], zones.residual)
    )
    return {"r_zone": r, "sigma_r_zone": variance**0.5, "r_residual": residual}
