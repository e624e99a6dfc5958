"""Which null tests a dataset's splits allow, and their maps."""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.harmonic import harmonic_weights, local_mean, spectra_matrix, weighted_sum
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.splits import split_basis
from cmilc_hpc.spectra.nulls import NullEstimator, disjoint_differences, single_differences
from cmilc_hpc.sphere import sht

EB = "cleaned map: E x B"


def _pairs(setup: Setup, cleaned: Array, differences: Array, weights: Array) -> dict[str, Array]:
    """Return by name the two masked fields of each test, (2, coefficient).

    The B modes of differences are taken through the ILC's `weights`, (l, channel), through those of least noise, which
    show best what all channels share, and channel by channel. With four splits, two differences are crossed. With
    fewer, one is crossed with the cleaned E modes, which finds splits whose angles differ.

    Shapes: `cleaned` E and B (2, coefficient), B of the `differences` (difference, channel, coefficient).
    """
    keys, count = setup.polarised_channels, len(setup.split_weights)
    to_splits = np.linalg.inv(split_basis(setup.split_weights))[:, 1:]
    # The differences of a channel that lacks some splits are not independent.
    whole = np.array([key not in setup.missing_splits for key in keys]) & np.all(np.any(differences, axis=-1), axis=0)
    noise = local_mean(np.transpose([sht.cross_spectrum(alm, alm) for alm in differences[0]]), setup.binning.lmin)
    inverse_noise = np.divide(1, noise, out=np.zeros_like(noise), where=whole)
    maps = {}
    if whole.any():
        maps["cleaned map"] = weighted_sum(weights * whole, differences)
        maps["all channels"] = weighted_sum(inverse_noise / inverse_noise.sum(axis=1, keepdims=True), differences)
    maps |= {f"channel {setup.channels[keys[row]].name}": differences[:, row] for row in np.flatnonzero(whole)}
    e_modes, b_modes = cleaned
    pairs = {EB: np.array([e_modes, b_modes])}
    for place, alm in maps.items():
        pairs |= {f"{place}: {name}": signs @ to_splits @ alm for name, signs in disjoint_differences(count)}
        for name, signs in single_differences(count) if count < 4 else ():
            pairs[f"{place}: {name} x cleaned E"] = np.array([e_modes, signs @ to_splits @ alm])
    return pairs


def null_tests(setup: Setup, estimator: NullEstimator, polarisation: Array) -> dict[str, Array]:
    """Return the arrays of the `NullTests`, from the `split_components`, (component, channel, 2, coefficient)."""
    if not len(estimator.ell):
        return {}
    mean, *differences = map(estimator.masked, polarisation[:, :, 1])
    covariance = local_mean(spectra_matrix(mean, mean), setup.binning.lmin)
    weights = harmonic_weights(covariance, covariance[..., :1], np.ones((len(mean), 1)))[..., 0]
    cleaned = np.array([estimator.masked(weighted_sum(weights, polarisation[0, :, 0])), weighted_sum(weights, mean)])
    # An angle α turns 2α of E into B.
    angles = np.radians([setup.channels[key].errors[1] for key in setup.polarised_channels])
    allowed = {EB: 2 * np.sqrt(np.mean(weights**2 @ angles**2))}
    return estimator.measure(_pairs(setup, cleaned, np.array(differences), weights), allowed).arrays()
