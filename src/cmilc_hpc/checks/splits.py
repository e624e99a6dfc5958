"""The splits hold the total's sky, average to it, and are weighted by their true depths."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.sphere import sht

LARGEST_GAIN_ERROR = 0.005
# A turn of this much leaks a third of a sigma_r for PICO. A flipped U makes the share 1, and unequal noise a few %.
LARGEST_ANGLE_DEG, LARGEST_FLIPPED_SHARE = 0.2, 0.25
CLEAR_SIGMAS = 6
# The gap between the total and the splits' mean, over the noise. A total that was mapped on its own has a slight one.
SLIGHT_GAP, LARGE_GAP, ROUNDING = 0.1, 0.5, 1e-5
# Wrong weights bias the cross-spectrum by a share of the noise. Neighbouring multipoles are too alike to count apart.
WARNING_SIGMAS, GROSS_SIGMAS, GROSS_SHARE, BAND_WIDTH = 3, 4.5, 0.1, 8
# How strongly two differences of splits must correlate against what independent noise allows.
SHARED_NOISE = 0.2


def _clear_share(gap: Array, template: Array) -> float:
    """Return the multiple of `template` in `gap`, if clearly any. Signs decide, or a few bright pixels would."""
    products = (gap * template)[known := np.isfinite(gap * template)]
    if abs(np.sign(products).sum()) <= CLEAR_SIGMAS * math.sqrt(len(products)):
        return 0.0
    return float(products.sum() / np.sum(template[known] ** 2))


def _polarisation(samples: Samples, names: Sequence[str], *, has_total: bool) -> Iterator[Fault]:
    reference, what = ("total", "the total") if has_total else (names[0], "the first split")
    for name in names:
        for channel in samples.aligned if name != reference and samples.analysis.field != "T" else ():
            (q, u), label = samples.values[reference][channel], samples.labels[name][channel]
            gap = samples.values[name][channel] - [q, u]
            if _clear_share(gap, np.array([q, -u])) > LARGEST_FLIPPED_SHARE:
                text = f"{label} has the opposite sign of U to {what}. Give all in one convention, or correct POLCCONV."
                yield Fault("splits of another convention", text, gross=True)
            elif abs(angle := math.degrees(_clear_share(gap, np.array([-u, q]))) / 2) > LARGEST_ANGLE_DEG:
                text = f"{label} is turned by {angle:.2g}° from {what}, which leaks E into B. Calibrate them alike."
                yield Fault("splits at another angle", text, gross=True)


def _shared(samples: Samples, names: Sequence[str]) -> Iterator[Fault]:
    """With independent noise, ⟨(a − b)(a − c)⟩ is the power of a's, and ⟨(a − b)(c − d)⟩ is 0."""
    pairs = np.array(list(itertools.permutations(range(len(names)), 2)))
    correlations = []
    for channel in samples.aligned if len(names) > 2 else ():
        splits = np.array([samples.flat(name)[channel] for name in names])
        splits = splits[:, np.isfinite(splits).all(axis=0)]
        if splits.shape[1] > (CLEAR_SIGMAS / SHARED_NOISE) ** 2:
            differences = np.eye(len(names))[pairs[:, 0]] - np.eye(len(names))[pairs[:, 1]]
            gram = differences @ np.cov(splits - splits.mean(axis=0)) @ differences.T
            correlations.append(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))
    if not correlations:
        return
    (a, b), (c, d) = pairs.T[:, :, None], pairs.T[:, None]
    possible = (b != d) & (b != c) & (a != d)
    found = np.where(possible, np.median(correlations, axis=0), 0)
    if found.min() < -SHARED_NOISE:
        numbers = sorted({*pairs[list(np.unravel_index(found.argmin(), found.shape))].ravel() + 1})
        yield Fault(
            "splits that share noise",
            f"the splits {', '.join(map(str, numbers))} do not have independent noise, as if one held the data of "
            "another. That noise would pass for r. Give splits that share no data, and the full maps as `total`.",
            gross=True,
        )


def _mean(samples: Samples, names: Sequence[str], weights: Array) -> Iterator[Fault]:
    for channel in samples.aligned:
        total, splits = samples.flat("total")[channel], np.array([samples.flat(name)[channel] for name in names])
        gap, label = weights @ splits - total, samples.labels[names[0]][channel]
        noise = screening.level(splits[0] - splits[1]) / math.sqrt(1 / weights[0] + 1 / weights[1])
        if abs(share := screening.leftover_share(gap, total)) > LARGEST_GAIN_ERROR:
            others = "other split" + "s" * (len(names) > 2)
            yield Fault(
                "miscalibrated splits",
                f"{label} and the {others} average to {1 + share:.3g} times the total, which would bias r. Give splits "
                "with the total's calibration.",
                gross=True,
            )
        elif (size := screening.level(gap) - ROUNDING * screening.level(total)) > SLIGHT_GAP * noise:
            fitted = _weights_of(total, splits)
            exact = screening.level(fitted @ splits - total) < SLIGHT_GAP * size and fitted.min() > 0
            cure = "Check that they are of these data, or leave `total` out."
            if exact or size > LARGE_GAP * noise:
                yield Fault(
                    "the total is not the splits' mean",
                    f"{samples.labels['total'][channel]} is not the mean of its splits, as the correction of the ILC "
                    f"bias takes it to be, but differs by {size / (noise or math.nan):.2g} times its noise. "
                    + (f"It is their mean with `split_weights: {fitted.round(3).tolist()}`." if exact else cure),
                )


def _weights_of(total: Array, splits: Array) -> Array:
    """Return the weights, adding up to 1, with which the splits come nearest to the total."""
    known = np.isfinite(splits - total).all(axis=0)
    others = np.linalg.lstsq((splits[1:] - splits[0])[:, known].T, (total - splits[0])[known])[0]
    return np.append(1 - others.sum(), others)


def split_correlations(mean: Array, splits: Sequence[Array], noise: Sequence[Array]) -> Array:
    """Return how each split's departure from the `mean` correlates with that, over the noise: (1 + split, band).

    Row 0 is each band's weight. The rest is 0 if the splits were weighted by their inverse variances. `noise` has the
    differences of `split_basis`.
    """
    modes = 2 * np.arange(sht.lmax_of(mean) + 1) + 1.0
    spectra = [sht.cross_spectrum(mean, mean), np.mean([sht.cross_spectrum(one, one) for one in noise], axis=0)]
    spectra += [sht.cross_spectrum(mean, split - mean) for split in splits]
    starts = np.arange(0, len(modes), BAND_WIDTH)
    power, level, *crosses = np.add.reduceat(modes * np.array(spectra), starts, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # A band that a beam or a filter has emptied gets no weight.
        found = np.array([np.add.reduceat(modes, starts) * level / power, *(crosses / level)])
    return np.where(np.isfinite(found).all(axis=0), found, 0)


def _depths(correlations: Array, weights: Array) -> Iterator[Fault]:
    """A split's correlation c is w N_split / N − 1, and the cross-spectrum is off by −Σ c / (K − 1) of the noise."""
    weight, shares = correlations[0] / correlations[0].sum(), correlations[1:]
    biases = -shares.sum(axis=0) / (len(shares) - 1)
    bias = weight @ biases
    # The error for Gaussian fields on the whole sky, or the bands' own scatter if a patch or uneven noise raises it.
    least = (np.sum(1 / weights) - len(weights) ** 2) / correlations[0].sum() / (len(weights) - 1) ** 2
    sigma = math.sqrt(max(least, np.sum(weight**2 * (biases - bias) ** 2) / max(1 - weight @ weight, 1e-9)))
    if abs(bias) > WARNING_SIGMAS * sigma:
        better = weights / np.maximum(1 + bias + shares @ weight, 1e-3)
        yield Fault(
            "wrong split_weights",
            f"`split_weights` are not the splits' inverse variances, so {bias:+.1%} ± {sigma:.1%} of the noise "
            "stays in their "
            f"cross-spectrum, and in r. Their noise suggests {np.round(better / better.sum(), 3).tolist()}. If that "
            "varies by channel or over the sky, remove `split_weights`: equal ones give no bias.",
            gross=abs(bias) > max(GROSS_SHARE, GROSS_SIGMAS * sigma),
        )


def split_faults(
    samples: Samples, weights: Sequence[float], correlations: Sequence[Array], *, has_total: bool
) -> list[Fault]:
    """Return the first fault of each kind. `correlations` has each channel's, if the weights are unequal."""
    if SPLITS[0] not in samples.values:
        return []
    names, shares = SPLITS[: len(weights)], np.array(weights)
    if gross := next(
        itertools.chain(_polarisation(samples, names, has_total=has_total), _shared(samples, names)), None
    ):
        return [gross]
    faults = sorted(_mean(samples, names, shares), key=lambda one: not one.gross)[:1]
    if len(correlations) and (joined := np.concatenate(correlations, axis=1))[0].any():
        faults += _depths(joined, shares)
    return faults
