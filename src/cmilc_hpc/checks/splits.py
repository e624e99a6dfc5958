"""The splits hold the total's sky, average to it, and are weighted by their true depths."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, LARGEST_GAIN_ERROR, NOTABLE_SIGMAS, STRICT_SIGMAS
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.sphere import sht

# A turn of this much leaks a third of a sigma_r for PICO.
LARGEST_ANGLE_DEG = 0.2
# The share of (Q, −U) in a split less the total. A flipped U makes it 1, and unequal noise a few %.
LARGEST_FLIPPED_SHARE = 0.25
# The gap between the total and the splits' mean, over the noise. A total that was mapped on its own has a slight one.
SLIGHT_GAP, LARGE_GAP = 0.1, 0.5
# A gap of this share of the total is put down to the rounding of the files.
ROUNDING = 1e-5
# Wrong weights stop the run if they clearly leave this share of the noise in the cross-spectrum.
GROSS_NOISE_SHARE = 0.1
# Multipoles are summed in bands of this width, as neighbouring ones are too alike to count apart.
BAND_WIDTH = 8
# How strongly two differences of splits must correlate against what independent noise allows.
SHARED_NOISE = 0.2
# Numerical guards against a division by zero: if one band has all the weight, and if a split seems to have no noise.
LEAST_SPREAD_OF_WEIGHT, LEAST_RELATIVE_NOISE = 1e-9, 1e-3


def _clear_share(difference: Array, template: Array) -> float:
    """Return the multiple of `template` in a `difference`, or 0 unless it is clearly there.

    That is judged by the signs of their products, or a few bright pixels would decide it.
    """
    known = np.isfinite(difference * template)
    products = (difference * template)[known]
    if abs(np.sign(products).sum()) <= STRICT_SIGMAS * math.sqrt(len(products)):
        return 0.0
    return float(products.sum() / np.sum(template[known] ** 2))


def _polarisation_faults(samples: Samples, names: Sequence[str], *, has_total: bool) -> Iterator[Fault]:
    """Yield the splits whose U is flipped, or that are turned. A small turn by α adds 2α (−U, Q) to (Q, U)."""
    if samples.analysis.field == "T":
        return
    reference = "total" if has_total else names[0]
    called = "the total" if has_total else "the first split"
    for name, channel in itertools.product(names if has_total else names[1:], samples.aligned):
        label = samples.labels[name][channel]
        q, u = samples.values[reference][channel]
        difference = samples.values[name][channel] - [q, u]
        if _clear_share(difference, np.array([q, -u])) > LARGEST_FLIPPED_SHARE:
            text = f"{label} has the opposite sign of U to {called}. Give all in one convention, or correct POLCCONV."
            yield Fault("splits of another convention", text, gross=True)
        elif abs(degrees := math.degrees(_clear_share(difference, np.array([-u, q]))) / 2) > LARGEST_ANGLE_DEG:
            text = f"{label} is turned by {degrees:.2g}° from {called}, which leaks E into B. Calibrate them alike."
            yield Fault("splits at another angle", text, gross=True)


def _shared_noise_faults(samples: Samples, names: Sequence[str]) -> Iterator[Fault]:
    """Yield a fault if two differences among three or more splits are anticorrelated.

    With independent noise, ⟨(a − b)(a − c)⟩ is the noise power of the split a, and ⟨(a − b)(c − d)⟩ is 0.
    """
    if len(names) <= 2:
        return
    pairs = np.array(list(itertools.permutations(range(len(names)), 2)))
    to_differences = np.eye(len(names))[pairs[:, 0]] - np.eye(len(names))[pairs[:, 1]]
    by_channel = []
    for channel in samples.aligned:
        splits = np.array([samples.flat(name)[channel] for name in names])
        splits = splits[:, np.isfinite(splits).all(axis=0)]
        if splits.shape[1] > (STRICT_SIGMAS / SHARED_NOISE) ** 2:
            covariance = to_differences @ np.cov(splits - splits.mean(axis=0)) @ to_differences.T
            by_channel.append(covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))
    if not by_channel:
        return
    (a, b), (c, d) = pairs.T[:, :, None], pairs.T[:, None]
    of_those_forms = (b != d) & (b != c) & (a != d)
    correlations = np.where(of_those_forms, np.median(by_channel, axis=0), 0)
    if correlations.min() < -SHARED_NOISE:
        worst_pairs = pairs[list(np.unravel_index(correlations.argmin(), correlations.shape))]
        numbers = ", ".join(map(str, np.unique(worst_pairs) + 1))
        yield Fault(
            "splits that share noise",
            f"the splits {numbers} do not have independent noise, as if one held the data of "
            "another. That noise would pass for r. Give splits that share no data, and the full maps as `total`.",
            gross=True,
        )


def _mean_faults(samples: Samples, names: Sequence[str], weights: Array) -> Iterator[Fault]:
    """Yield the channels whose total is not the weighted mean of their splits."""
    for channel in samples.aligned:
        total = samples.flat("total")[channel]
        splits = np.array([samples.flat(name)[channel] for name in names])
        gap = weights @ splits - total
        noise = screening.level(splits[0] - splits[1]) / math.sqrt(1 / weights[0] + 1 / weights[1])
        if abs(gain_error := screening.leftover_share(gap, total)) > LARGEST_GAIN_ERROR:
            others = "other splits" if len(names) > 2 else "other split"
            yield Fault(
                "miscalibrated splits",
                f"{samples.labels[names[0]][channel]} and the {others} average to {1 + gain_error:.3g} times the "
                "total, which would bias r. Give splits with the total's calibration.",
                gross=True,
            )
        elif (gap_level := screening.level(gap) - ROUNDING * screening.level(total)) > SLIGHT_GAP * noise:
            fitted = _fitted_weights(total, splits)
            if screening.level(fitted @ splits - total) < SLIGHT_GAP * gap_level and fitted.min() > 0:
                cure = f"It is their mean with `split_weights: {fitted.round(3).tolist()}`."
            elif gap_level > LARGE_GAP * noise:
                cure = "Check that they are of these data, or leave `total` out."
            else:
                continue
            yield Fault(
                "the total is not the splits' mean",
                f"{samples.labels['total'][channel]} is not the mean of its splits, as the correction of the ILC "
                f"bias takes it to be, but differs by {gap_level / (noise or math.nan):.2g} times its noise. {cure}",
            )


def _fitted_weights(total: Array, splits: Array) -> Array:
    """Return the weights, adding up to 1, with which the splits come nearest to the total."""
    known = np.isfinite(splits - total).all(axis=0)
    after_first = np.linalg.lstsq((splits[1:] - splits[0])[:, known].T, (total - splits[0])[known])[0]
    return np.append(1 - after_first.sum(), after_first)


def split_correlations(mean: Array, splits: Sequence[Array], noise: Sequence[Array]) -> Array:
    """Return each band's weight, and c_k = ⟨mean · (split_k − mean)⟩ / N for each split: (1 + split, band).

    The arguments are harmonic coefficients. `noise` has the differences of `split_basis`, whose mean power is N. The
    c_k are 0 if the splits were weighted by their inverse variances. The weight is the band's modes times N / ⟨mean²⟩.
    """
    modes = 2 * np.arange(sht.lmax_of(mean) + 1) + 1.0
    spectra = [sht.cross_spectrum(mean, mean), np.mean([sht.cross_spectrum(alm, alm) for alm in noise], axis=0)]
    spectra += [sht.cross_spectrum(mean, split - mean) for split in splits]
    starts = np.arange(0, len(modes), BAND_WIDTH)
    power, noise_power, *crosses = np.add.reduceat(modes * np.array(spectra), starts, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # A band that a beam or a filter has emptied gets no weight.
        rows = np.array([np.add.reduceat(modes, starts) * noise_power / power, *(crosses / noise_power)])
    return np.where(np.isfinite(rows).all(axis=0), rows, 0)


def _weight_faults(correlations: Array, weights: Array) -> Iterator[Fault]:
    """Yield a fault if the `weights` leave noise in the cross-spectrum, by the rows of `split_correlations`.

    For K splits, c_k = w_k N_k / N − 1, and the cross-spectrum is off by −Σ c_k / (K − 1) of the noise.
    """
    band_weights = correlations[0] / correlations[0].sum()
    by_split = correlations[1:]
    biases = -by_split.sum(axis=0) / (len(by_split) - 1)
    bias = band_weights @ biases
    # The error for Gaussian fields on the whole sky, or the bands' own scatter if a patch or uneven noise raises it.
    gaussian_variance = (np.sum(1 / weights) - len(weights) ** 2) / correlations[0].sum() / (len(weights) - 1) ** 2
    spread_of_weight = max(1 - band_weights @ band_weights, LEAST_SPREAD_OF_WEIGHT)
    scatter = np.sum(band_weights**2 * (biases - bias) ** 2) / spread_of_weight
    sigma = math.sqrt(max(gaussian_variance, scatter))
    if abs(bias) > NOTABLE_SIGMAS * sigma:
        better = weights / np.maximum(1 + bias + by_split @ band_weights, LEAST_RELATIVE_NOISE)
        yield Fault(
            "wrong split_weights",
            f"`split_weights` are not the splits' inverse variances, so {bias:+.1%} ± {sigma:.1%} of the noise stays "
            f"in their cross-spectrum, and in r. Their noise suggests {np.round(better / better.sum(), 3).tolist()}. "
            "If that varies by channel or over the sky, remove `split_weights`: equal ones give no bias.",
            gross=abs(bias) > max(GROSS_NOISE_SHARE, CLEAR_SIGMAS * sigma),
        )


def split_faults(
    samples: Samples, weights: Sequence[float], correlations: Sequence[Array], *, has_total: bool
) -> list[Fault]:
    """Return the first fault of each kind. `correlations` has each channel's, if the weights are unequal."""
    if SPLITS[0] not in samples.values:
        return []
    names = SPLITS[: len(weights)]
    gross_faults = itertools.chain(
        _polarisation_faults(samples, names, has_total=has_total), _shared_noise_faults(samples, names)
    )
    if first := next(gross_faults, None):
        return [first]
    faults = sorted(_mean_faults(samples, names, np.array(weights)), key=lambda fault: not fault.gross)[:1]
    if len(correlations) and (all_bands := np.concatenate(correlations, axis=1))[0].any():
        faults += _weight_faults(all_bands, np.array(weights))
    return faults
