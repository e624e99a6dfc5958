"""Residual foregrounds, measured by how the cleaned power varies from zone to zone. The CMB's does not.

Powers are D_l in uK_CMB², with the shape (band, zone). Their covariances are (band · zone, band · zone).
"""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.diagnostics import probability_to_exceed
from cmilc_hpc.spectra.templates import LENSING_PTE, Subtracted

# How far the residual may depart from the model, as a share of itself: in one zone, and in one band. These and the
# next two were tuned on simulated Galaxies: validation/validate_marginal.py says on which, and how much each matters.
ZONE_ERROR, BAND_ERROR = 0.2, 0.1
# Over many Galaxies the model misses by this share of the amplitude. That is small beside the amplitude's own error,
# unless it is measured to more than so many sigmas. The part beyond those is added to the errors.
MODEL_ERROR, CLEAR_DETECTION = 0.2, 6
# A fit whose weights depend on its result is made this many times. With 20, r moves by 0.05 sigma_r at most.
ITERATIONS = 4
# A numerical guard, as a share of a variance or a power. It keeps the covariance invertible where a band cannot
# resolve the zones, or where there is neither lensing nor noise.
RIDGE = 1e-6
# A numerical guard for tracers that are alike in all zones: the amplitude's prior is this many times the largest power.
PRIOR_WIDTH = 100


@dataclass(frozen=True)
class ZoneFit:
    """The residual, from the contrast between the zones alone.

    Attributes:
        amplitude: α, the residual's mean D_l under the mask.
        sigma: Its error, with `model_error` included.
        excess: (band), how far the mask's mean power lies above the isotropic part.
        shape: (band), the change of `excess` for a unit change of α.
        covariance: (band, band), that of `excess` at a fixed α, beyond what the bandpowers' own covariance holds.
        model_error: The error that is allowed for the model as a whole.
        powers: (band, zone), what was fitted.
        residual: (band, zone), the fitted foregrounds' part of that.
        power_covariance: The statistical covariance of `powers`.
        delensed: Whether `powers` are delensed. They are not if the template works unevenly.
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
    power_covariance: Array
    delensed: bool


def _mask_mean(values: Array, areas: Array) -> Array:
    """Return each band's mean over the mask: (band, zone) → (band)."""
    return np.sum(values * areas, axis=-1)


def _scaled_covariance(unit_covariance: Array, squared_power: Array) -> Array:
    """Return the zones' covariance, from that for D_l = 1 and the square of the effective D_l, (band, zone)."""
    power = np.sqrt(squared_power).ravel()
    return (unit_covariance + RIDGE * np.diag(unit_covariance.diagonal())) * np.outer(power, power)


def _is_delensing_even(removed: Array, left: Array, areas: Array, unit_covariance: Array) -> bool:
    """Say whether delensing removed the same power from every zone. If not, what it left would pass for foregrounds.

    This fits removed(band, zone) = mean(band) · factor(zone), and tests the χ² of the factors against being equal.
    """
    mean_removed = np.maximum(_mask_mean(removed, areas), 0)[:, None]
    if not mean_removed.any():
        return True
    mean_left = _mask_mean(left, areas)[:, None]
    squared_power = mean_removed**2 + 2 * mean_removed * mean_left + RIDGE * mean_left**2
    covariance = _scaled_covariance(unit_covariance, np.broadcast_to(squared_power, removed.shape))
    zone_count = removed.shape[1]
    design = np.kron(mean_removed, np.eye(zone_count))
    fisher = design.T @ np.linalg.solve(covariance, design)
    factors = np.linalg.solve(fisher, design.T @ np.linalg.solve(covariance, removed.ravel()))
    offsets = factors - fisher.sum(axis=0) @ factors / fisher.sum()
    return probability_to_exceed(offsets @ fisher @ offsets, zone_count - 1) > LENSING_PTE


def _noise_model(noise: Array, areas: Array) -> Array:
    """Return the noise as each band's mean times one pattern over the zones: (every band, zone) → (fitted band, zone).

    One band's noise in one zone is itself noisy, and weighting by it would bias the fit. The last band has most modes.
    """
    pattern = noise[-1] + np.finfo(float).tiny
    return np.outer(_mask_mean(noise[: len(areas)], areas) / _mask_mean(pattern, areas), pattern)


def _positive_part(matrix: Array, scale: Array) -> Array:
    """Return a symmetric matrix without the negative eigenvalues that it has in units of `scale`."""
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


def fit_zones(measured: Subtracted, gain: Array, lensing: Array, tensors: Array | float = 0.0) -> ZoneFit:
    """Fit the splits' cross power as P(band, zone) = I(band) + α · level(band, zone), by generalised least squares.

    The isotropic part I is free in every band, so nothing is assumed of the CMB. With the noise N, the variance of P
    goes as (I + N)² + N² + 2 (I + N) α · level. See docs/method.md (20), and (21) for the error of α.

    Only the first bands are fitted. `gain`, (band), undoes their ILC bias, and `lensing`, (band), is their D_l before
    delensing. Any `tensors`, (band), are taken off every zone first.
    """
    areas = measured.areas[: len(gain)]
    band_count, zone_count = areas.shape
    total, difference, removed = measured.powers[:, :band_count]
    levels = measured.levels[:band_count]
    unit_covariance = measured.covariance[: levels.size, : levels.size]
    noise = _noise_model(measured.powers[1], areas)

    delensed = _is_delensing_even(removed, total, areas, unit_covariance)
    powers = gain[:, None] * (total if delensed else total + removed) - difference - np.reshape(tensors, (-1, 1))
    # An I that is low by chance must not shrink the errors below those of the lensing, or of the faintest zone.
    lensing_left = lensing - _mask_mean(removed, areas) if delensed else lensing
    least_isotropic = np.max([lensing_left, powers.min(axis=1), RIDGE * _mask_mean(total, areas)], axis=0)

    def covariance_of_powers(isotropic: Array, amplitude: float) -> Array:
        with_noise = np.maximum(isotropic, least_isotropic)[:, None] + noise
        return _scaled_covariance(unit_covariance, with_noise**2 + noise**2 + 2 * with_noise * amplitude * levels)

    # The parameters are each band's I, and then α.
    in_band = np.repeat(np.eye(band_count), zone_count, axis=0)
    in_zone = np.tile(np.eye(zone_count), (band_count, 1))
    design = np.column_stack([in_band, levels.ravel()])
    departures = levels.reshape(-1, 1) * np.hstack([ZONE_ERROR * in_zone, BAND_ERROR * in_band])
    prior = np.diag(np.append(np.zeros(band_count), (PRIOR_WIDTH * np.max(total)) ** -2))
    best = np.append(_mask_mean(powers, areas), 0)
    for _ in range(ITERATIONS):
        fiducial_isotropic, fiducial_amplitude = best[:-1], max(best[-1], 0)
        power_covariance = covariance_of_powers(fiducial_isotropic, fiducial_amplitude)
        weight = np.linalg.inv(power_covariance + fiducial_amplitude**2 * departures @ departures.T)
        parameter_covariance = np.linalg.inv(design.T @ weight @ design + prior)
        best = parameter_covariance @ design.T @ weight @ powers.ravel()

    isotropic, amplitude = best[:-1], best[-1]
    amplitude_variance = parameter_covariance[-1, -1]
    model_variance = MODEL_ERROR**2 * max(amplitude**2 - CLEAR_DETECTION**2 * amplitude_variance, 0)
    shape = -parameter_covariance[:-1, -1] / amplitude_variance
    at_fixed_amplitude = parameter_covariance[:-1, :-1] - amplitude_variance * np.outer(shape, shape)
    # The bandpowers' own covariance holds the variance of the mask's mean already.
    to_mask_mean = in_band.T * areas.ravel()
    in_bandpowers = to_mask_mean @ covariance_of_powers(fiducial_isotropic, 0) @ to_mask_mean.T
    misfit = powers.ravel() - design @ best
    return ZoneFit(
        amplitude=float(amplitude),
        sigma=float((amplitude_variance + model_variance) ** 0.5),
        excess=_mask_mean(powers, areas) - isotropic,
        shape=shape,
        covariance=_positive_part(at_fixed_amplitude - in_bandpowers, in_bandpowers.diagonal() ** 0.5),
        model_error=float(model_variance**0.5),
        chi2=float(misfit @ weight @ misfit),
        dof=len(misfit) - len(best),
        powers=powers,
        residual=amplitude * levels,
        power_covariance=power_covariance,
        delensed=delensed,
    )


def r_by_zone(zones: ZoneFit, lensing: Array, tensor: Array) -> dict[str, Array]:
    """Return the r that each zone alone gives if it has no residual, its error, and the model's residual as an r.

    With the zone's covariance Σ between bands, 1 / σ² = Tᵀ Σ⁻¹ T and r = σ² Tᵀ Σ⁻¹ (P − L).
    `lensing` L and `tensor` T are (band), and each result is (zone).
    """
    band_count, zone_count = zones.powers.shape
    covariances = np.einsum("azbz->zab", zones.power_covariance.reshape(band_count, zone_count, band_count, zone_count))
    weights = np.linalg.solve(covariances, tensor)
    variance = 1 / (weights @ tensor)
    to_r = variance * weights.T
    return {
        "r_zone": np.sum(to_r * (zones.powers - lensing[:, None]), axis=0),
        "sigma_r_zone": variance**0.5,
        "r_residual": np.sum(to_r * zones.residual, axis=0),
    }
