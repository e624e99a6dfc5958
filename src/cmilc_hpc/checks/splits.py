"""The splits hold the total's sky, average to it, and are weighted by their true depths."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, LARGEST_GAIN_ERROR, NOTABLE_SIGMAS, STRICT_SIGMAS
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.sky.splits import SPLITS, own_weights, split_basis
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import on_grid

# A turn of this much leaks a third of a sigma_r for PICO.
LARGEST_ANGLE_DEG = 0.2
# The share of (Q, −U) in a split less the total. A flipped U makes it 1, and unequal noise a few %.
LARGEST_FLIPPED_SHARE = 0.25
# The gap between the total and the splits' mean, over the noise. A total that was mapped on its own has a slight one.
SLIGHT_GAP, LARGE_GAP = 0.1, 0.5
# A total that is weighted by hits leaves a gap of under this share of the noise's power, unless one of two splits has
# under 3% of the hits. It is outside the splits in under this share of its values, even if its weights mix Q and U.
# Other noise of LARGE_GAP puts it outside two splits in 30%.
LARGEST_GAP_POWER, MOST_OUTSIDE = 0.9, 0.2
# A fitted weight below this counts as none, and two that differ by less as the same.
LEAST_FITTED_WEIGHT = 0.01
# On the lattice of samples, a direction's near neighbours are Fibonacci numbers of steps away: 3° to 6°, but for the
# caps of the poles.
NEAR_STEP, NEAR_STEPS = 55, (0, 21, -21, 34, -34, 55, -55, 89, -89)
# With a lower mean product of neighbours' signs, the noise has too little on large scales to pass for a flipped U.
WHITE_AGREEMENT = 0.07
# A gap of this share of the total is put down to the rounding of the files.
ROUNDING = 1e-5
# Wrong weights stop the run if they clearly leave this share of the noise in the cross-spectrum.
GROSS_NOISE_SHARE = 0.1
# A map of the noise gives the depth under a Gaussian of so many grid points, which holds some 100 values.
DEPTH_SIGMA_POINTS = 3
# Multipoles are summed in bands of this width, as neighbouring ones are too alike to count apart.
BAND_WIDTH = 8
# How strongly two differences of splits must correlate against what independent noise allows.
SHARED_NOISE = 0.2
# Numerical guards against a division by zero: if one band has all the weight, and if a split seems to have no noise.
LEAST_SPREAD_OF_WEIGHT, LEAST_RELATIVE_NOISE = 1e-9, 1e-3


@dataclass(frozen=True)
class _Splits:
    """One channel's `splits`, (split, Stokes, direction), and its `total`, in units of the noise about each direction.

    So the few directions at a survey's rim, whose noise is far above the rest, decide nothing. The splits have
    `numbers` from 1, `labels`, and `weights` in their mean. `noise`, (difference, Stokes, direction), is their
    differences, and `unit`, (direction), is in uK_CMB.
    """

    splits: Array
    total: Array
    noise: Array
    unit: Array
    weights: Array
    numbers: tuple[int, ...]
    labels: Sequence[str]
    total_label: str

    @classmethod
    def of(cls, samples: Samples, weights: Sequence[float], channel: int) -> "_Splits":
        """Measure the noise on the splits' differences, so that no hit map is needed."""
        own = own_weights([name for name, labels in samples.labels.items() if labels[channel]], weights)
        splits = np.array([samples.values[name][channel] for name in own])
        noise = np.tensordot(split_basis(list(own.values()))[1:], splits, 1)
        nearby = np.array([np.roll(np.mean(noise**2, axis=0), step, axis=-1) for step in NEAR_STEPS])
        by_stokes = np.nansum(nearby, axis=0) / np.maximum(np.isfinite(nearby).sum(axis=0), 1)
        variance = by_stokes.min(axis=0)  # A flipped U would pass for noise.
        unit = np.sqrt(np.where(variance > 0, variance, variance.max() or 1))
        return cls(
            splits=splits / unit,
            total=samples.values["total"][channel] / unit,
            noise=noise / unit,
            unit=unit,
            weights=np.array(list(own.values())),
            numbers=tuple(SPLITS.index(name) + 1 for name in own),
            labels=[samples.labels[name][channel] for name in own],
            total_label=samples.labels["total"][channel],
        )

    def signs(self, values: Array) -> Array:
        """Return the sign of the step from each direction to a near one, or 0 where either is missing.

        Signs count alike however bright or shallow a direction is. Steps lack the largest scales, on which 1/f noise
        and the foregrounds have so few modes that they align by chance.
        """
        in_uk = values * self.unit
        return np.sign(np.nan_to_num(in_uk - np.roll(in_uk, NEAR_STEP, axis=-1)))

    @cached_property
    def is_white(self) -> bool:
        """Say whether the noise in Q hardly correlates between near directions."""
        products = np.sign(np.nan_to_num(self.noise[:, 0] * np.roll(self.noise[:, 0], NEAR_STEP, axis=-1)))
        return bool(products.sum() < WHITE_AGREEMENT * np.abs(products).sum())

    def clear_share(self, difference: Array, template: Array, *, steps: bool = True) -> float:
        """Return the multiple of `template` in a `difference`, or 0 unless it is clear in their `steps` or values."""
        products = np.sign(np.nan_to_num(difference * template))
        if steps:
            products = self.signs(difference) * self.signs(template)
        if not _is_clear(products.sum(), np.abs(products).sum()):
            return 0.0
        known = np.isfinite(difference * template)
        return float(np.sum((difference * template)[known]) / np.sum(template[known] ** 2))

    def gap(self, weights: Array) -> Array:
        """Return the splits' mean with some `weights` less the total, (value)."""
        return (np.tensordot(weights, self.splits, 1) - self.total).ravel()

    @cached_property
    def noise_level(self) -> float:
        """Return the level of the noise in the splits' mean."""
        return screening.level(self.noise.ravel())

    @cached_property
    def gap_level(self) -> float:
        """Return the level by which the total differs from the splits' mean, beyond rounding."""
        return screening.level(self.gap(self.weights)) - ROUNDING * screening.level(self.total.ravel())

    @cached_property
    def other_weights(self) -> Array | None:
        """Return any other weights, the same in all directions, with which the total is the splits' mean."""
        if self.gap_level <= SLIGHT_GAP * self.noise_level:
            return None
        fitted = _fitted_weights(self.total.ravel(), self.splits.reshape(len(self.splits), -1))
        is_explained = screening.level(self.gap(fitted)) < SLIGHT_GAP * self.gap_level
        return fitted if is_explained and fitted.min() > LEAST_FITTED_WEIGHT else None

    @property
    def may_be_weighted_by_hits(self) -> bool:
        """Say whether the total may be the splits' mean with each pixel's own inverse variances, as a map-maker's is.

        Then it lies between the splits. And its noise is that of their plain mean less the power of the gap, which so
        must be the smaller of those two.
        """
        known = np.isfinite(self.splits - self.total).all(axis=0)
        outside = (self.total < self.splits.min(axis=0)) | (self.total > self.splits.max(axis=0))
        gap_power = np.mean(self.gap(self.weights)[known.ravel()] ** 2)
        is_smaller = gap_power < LARGEST_GAP_POWER * np.mean(self.noise[:, known] ** 2)
        return bool(is_smaller and outside[known].mean() < MOST_OUTSIDE)


def _is_clear(agreement: Array, count: Array) -> Array:
    """Say whether a sum of `count` products of `signs` is beyond chance."""
    return np.abs(agreement) > STRICT_SIGMAS * np.sqrt(count)


def _polarisation_faults(channels: Sequence[_Splits], *, has_total: bool) -> Iterator[Fault]:
    """Yield the splits whose U is flipped, or that are turned. A small turn by α adds 2α (−U, Q) to (Q, U)."""
    called, first = ("the total", 0) if has_total else ("the first split", 1)
    for channel in (channel for channel in channels if len(channel.total) == 2):
        q, u = channel.total if has_total else channel.splits[0]
        for label, difference in zip(channel.labels[first:], channel.splits[first:] - [q, u], strict=True):
            if channel.clear_share(difference, np.array([q, -u]), steps=not channel.is_white) > LARGEST_FLIPPED_SHARE:
                cure = "Give all in one convention, or correct POLCCONV."
                text = f"{label} has the opposite sign of U to {called}. {cure}"
                yield Fault("splits of another convention", text, gross=True)
            degrees = math.degrees(channel.clear_share(difference, np.array([-u, q]))) / 2
            if abs(degrees) > LARGEST_ANGLE_DEG:
                text = f"{label} is turned by {degrees:.2g}° from {called}, which leaks E into B. Calibrate them alike."
                yield Fault("splits at another angle", text, gross=True)


def _shared_noise_faults(channels: Sequence[_Splits]) -> Iterator[Fault]:
    """Yield a fault if two differences among three or more splits are anticorrelated, in all channels or in one.

    With independent noise, ⟨(a − b)(a − c)⟩ is the noise power of the split a, and ⟨(a − b)(c − d)⟩ is 0. Gaussian
    values of correlation ρ have the mean product of signs (2 / π) arcsin ρ, whatever their variances.
    """
    for numbers in dict.fromkeys(channel.numbers for channel in channels if len(channel.numbers) > 2):
        alike = [channel for channel in channels if channel.numbers == numbers]
        pairs = np.array(list(itertools.permutations(range(len(numbers)), 2)))
        (a, b), (c, d) = pairs.T[:, :, None], pairs.T[:, None]
        of_those_forms = (b != d) & (b != c) & (a != d)
        signs = (own.signs(own.splits[pairs[:, 0]] - own.splits[pairs[:, 1]]).reshape(len(pairs), -1) for own in alike)
        sums = [rows @ rows.T for rows in signs]
        places = ["", *(f", as in {channel.labels[0]}," for channel in alike)]
        for place, agreements in zip(places, [np.sum(sums, axis=0), *sums], strict=True):
            count = np.maximum(agreements.diagonal(), 1)
            correlations = np.sin(np.pi / 2 * agreements / count) * (of_those_forms & _is_clear(agreements, count))
            if correlations.min() < -SHARED_NOISE:
                worst_pairs = pairs[list(np.unravel_index(correlations.argmin(), correlations.shape))]
                named = ", ".join(str(numbers[index]) for index in np.unique(worst_pairs))
                yield Fault(
                    "splits that share noise",
                    f"the splits {named}{place} do not have independent noise, as if one held the data of another. "
                    "That noise would pass for r. Give splits that share no data, and the full maps as `total`.",
                    gross=True,
                )


def _mean_faults(channels: Sequence[_Splits]) -> Iterator[Fault]:
    """Yield the channels whose total is no weighted mean of their splits."""
    for channel in channels:
        gain_error = screening.leftover_share(channel.gap(channel.weights), channel.total.ravel())
        if abs(gain_error) > LARGEST_GAIN_ERROR:
            others = "other splits" if len(channel.splits) > 2 else "other split"
            yield Fault(
                "miscalibrated splits",
                f"{channel.labels[0]} and the {others} average to {1 + gain_error:.3g} times the "
                "total, which would bias r. Give splits with the total's calibration.",
                gross=True,
            )
        elif (
            channel.gap_level > LARGE_GAP * channel.noise_level
            and channel.other_weights is None
            and not channel.may_be_weighted_by_hits
        ):
            yield Fault(
                "the total is not the splits' mean",
                f"{channel.total_label} is not the mean of its splits, as the correction of the ILC bias takes it to "
                f"be, but differs by {channel.gap_level / (channel.noise_level or math.nan):.2g} times its noise. "
                "Check that they are of these data, or leave `total` out.",
            )


def _fitted_weights(total: Array, splits: Array) -> Array:
    """Return the weights, adding up to 1, with which the splits come nearest to the total."""
    known = np.isfinite(splits - total).all(axis=0)
    after_first = np.linalg.lstsq((splits[1:] - splits[0])[:, known].T, (total - splits[0])[known])[0]
    return np.append(1 - after_first.sum(), after_first)


def _depth_weight(noise: Array, inside: Array) -> Array:
    """Return 1 on the deeper half of a footprint, and the inverse variance of a `noise` map on the rest.

    Both are (ring, longitude). It is measured, since a footprint may be only an outline.
    """
    from scipy.ndimage import gaussian_filter  # Planning imports this module, and need not pay for scipy.

    variance = gaussian_filter(noise.astype(float) ** 2, DEPTH_SIGMA_POINTS, mode=("nearest", "wrap"))
    typical = np.median(variance[inside]) if inside.any() else 0
    return (inside * typical / np.maximum(variance, typical) if typical else inside).astype(noise.dtype)


def split_correlations(mean: Array, splits: Sequence[Array], noise: Sequence[Array], hits: Array | None) -> Array:
    """Return each band's weight, and c_k = ⟨mean · (split_k − mean)⟩ / N for each split: (1 + split, band).

    The arguments are harmonic coefficients. `noise` has the differences of `split_basis`, whose mean power is N. The
    c_k are 0 if the splits were weighted by their inverse variances. The weight is the band's modes times N / ⟨mean²⟩.
    On a footprint of `hits`, the fields are weighted by their depth, or its noisy rim would rule the sums.
    """
    lmax, f_sky = sht.lmax_of(mean), 1.0
    if hits is not None:
        grid = gauss_legendre(lmax)
        weight = _depth_weight(grid.synthesise(noise[0]), on_grid(hits, grid) > 0)
        squared, fourth = (np.sum(weight**power, axis=1) @ grid.area / (4 * np.pi) for power in (2, 4))
        f_sky = squared**2 / fourth if fourth else 0.0
        mean, *fields = (grid.analyse(weight * grid.synthesise(alm), lmax) for alm in (mean, *splits, *noise))
        splits, noise = fields[: len(splits)], fields[len(splits) :]
    modes = f_sky * (2 * np.arange(lmax + 1) + 1.0)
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


def _channels(samples: Samples, weights: Sequence[float]) -> list[_Splits]:
    has_splits = not samples.values.keys().isdisjoint(SPLITS)
    return [_Splits.of(samples, weights, channel) for channel in samples.aligned if has_splits]


def split_faults(
    samples: Samples, weights: Sequence[float], correlations: Sequence[Array], *, has_total: bool
) -> list[Fault]:
    """Return the first fault of each kind. `correlations` has each channel's, if the weights are unequal."""
    channels = _channels(samples, weights)
    gross_faults = itertools.chain(_polarisation_faults(channels, has_total=has_total), _shared_noise_faults(channels))
    if first := next(gross_faults, None):
        return [first]
    faults = sorted(_mean_faults(channels), key=lambda fault: not fault.gross)[:1]
    if len(correlations) and (all_bands := np.concatenate(correlations, axis=1))[0].any():
        faults += _weight_faults(all_bands, np.array(weights))
    return faults


def weight_advice(samples: Samples, weights: Sequence[float]) -> list[str]:
    """Say so if the total is the splits' mean with other weights, which all channels share. That is no fault."""
    channels = [channel for channel in _channels(samples, weights) if len(channel.weights) == len(weights)]
    fitted = [channel.other_weights for channel in channels]
    found = [own for own in fitted if own is not None]
    if not found or len(found) < len(fitted) or np.ptp(found, axis=0).max() > LEAST_FITTED_WEIGHT:
        return []
    return [
        f"{channels[0].total_label} is the mean of its splits with `split_weights: {found[0].round(3).tolist()}`, and "
        "so are the other totals. If those are the splits' inverse variances, setting them lowers sigma_r."
    ]
