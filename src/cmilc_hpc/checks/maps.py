"""Comparing a dataset's maps with each other, for the faults that no header shows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.thresholds import LARGEST_GAIN_ERROR
from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.inputs import ChannelSample, Origin
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.pixelisation import Pixelisation

OVERRIDE = "set `check_levels: false` on the dataset."
LEVELS_CURE = f"Check the unit of the map. If the level is right, {OVERRIDE}"

# The typical pixel of the cleanest channel, in uK_CMB, of any real or simulated sky, by a wide margin.
PLAUSIBLE_LEVELS = {"T": (0.3, 5e3), "E": (5e-3, 500.0), "B": (5e-3, 500.0)}
# A component's level over the total's. It is near 1 in some channel, so a wrong SI prefix takes it out of this range.
PLAUSIBLE_RATIOS = (0.003, 30)
# No Galaxy is this faint in any channel, but a map in K that is read as uK is.
FAINTEST_FOREGROUNDS_UK = 1e-3
# A tiny footprint may hold fewer sampled directions, all of them in one pixel. Its maps would seem constant.
FEWEST_DIRECTIONS = 16
# A difference below this share of a map's level, about 8 eps of float32, may be lost in rounding.
LOST_IN_ROUNDING = 1e-6
# Channels are more alike than the first if they show one sky, and less than the second if they are noise.
SKY_LIKENESS, NOISE_LIKENESS = 0.6, 0.2
# The coefficients in which channels are compared at a common beam. Every beam passes these l, and HEALPix's quadrature
# errs at lower m, by enough to pass for noise.
COMPARED_LMAX, LOWEST_COMPARED_M = 32, 16
# With more of the sky missing, the rest may hold fewer of those modes than there are channels.
MOST_MISSING_SHARE = 0.1
# A component that is exactly zero on more of the sky than this may have been masked.
MOST_ZERO_SHARE = 0.02
# For brevity: a warning that holds for more maps than this names only the first.
MOST_NAMED = 3


@dataclass(frozen=True)
class Samples:
    """What the checks see of a dataset, with the channels in order of frequency.

    The mappings are by component. A split that a channel lacks is NaN, and has no label.
    """

    values: Mapping[str, Array]  # (channel, Stokes, direction), in uK_CMB
    labels: Mapping[str, Sequence[str]]  # The name of each channel's map in a message
    low_ell_alm: Array  # (channel, field, coefficient): the total at the output beam
    bands: Sequence[Band]
    resolutions: Sequence[float]  # The size of each channel's pixels, in radians
    double: bool  # Whether every total came in float64
    analysis: Analysis
    aligned: Sequence[int]  # The channels whose components are on the same pixels, and so can be subtracted
    fields: Mapping[str, Array]  # Like `low_ell_alm`, to a lower l
    orderings: Mapping[str, Sequence[str]]  # Another ordering in which each channel's map is smoother, or ""
    limits: Sequence[int]  # The highest l that each channel's pixels give accurately
    coarsest: Pixelisation | None  # None if every total was given as coefficients
    iau: Sequence[bool]  # Which channels were read in the IAU convention

    @classmethod
    def of(
        cls,
        channels: Sequence[ChannelSample],
        origins: Sequence[Mapping[str, Origin]],
        bands: Sequence[Band],
        analysis: Analysis,
        lmin: int = 0,
    ) -> "Samples":
        """Gather the channels. Below `lmin`, some channel's filter has left nothing to compare."""

        def above_lmin(alms: Sequence[Array]) -> Array:
            lmax = min(map(sht.lmax_of, alms))
            return np.array([sht.filtered(alm, 1.0 * (np.arange(lmax + 1) >= lmin)) for alm in alms])

        def is_aligned(components: Mapping[str, Origin]) -> bool:
            return len({(origin.pixels, origin.frame, origin.alm_lmax is None) for origin in components.values()}) == 1

        totals = [components["total"] for components in origins]
        pixelisations = [total.pixels for total in totals if total.alm_lmax is None]
        with_fields = {name for name in channels[0].fields if all(name in channel.fields for channel in channels)}
        names = list(dict.fromkeys(name for components in origins for name in components))
        lacking = np.full_like(channels[0].samples["total"], np.nan)
        return cls(
            values={name: np.array([channel.samples.get(name, lacking) for channel in channels]) for name in names},
            labels={name: [own[name].label if name in own else "" for own in origins] for name in names},
            low_ell_alm=above_lmin([channel.low_ell_alm for channel in channels]),
            bands=bands,
            resolutions=[total.pixels.resolution for total in totals],
            double=all(total.double for total in totals),
            analysis=analysis,
            aligned=[index for index, components in enumerate(origins) if is_aligned(components)],
            fields={name: above_lmin([channel.fields[name] for channel in channels]) for name in with_fields},
            orderings={name: [channel.orderings.get(name, "") for channel in channels] for name in names},
            limits=[min(total.limit, total.alm_lmax or 2 * total.pixels.nside) for total in totals],
            coarsest=min(pixelisations, key=lambda pixels: pixels.nside, default=None),
            iau=[total.iau for total in totals],
        )

    def flat(self, component: str) -> Array:
        """Return a component's samples as (channel, value)."""
        return self.values[component].reshape(len(self.bands), -1)

    def levels(self, component: str) -> Array:
        """Return the level of a component in each channel, in uK_CMB."""
        return np.array([screening.level(row) for row in self.flat(component)])


def _empty_maps(samples: Samples) -> Iterator[str]:
    for component, values in samples.values.items():
        if component in ("foregrounds", "noise") and not np.any(np.nan_to_num(values)):
            continue  # No foregrounds at all, or no noise, is a fair test.
        for label, stokes in zip(samples.labels[component], values, strict=True):
            observed = stokes[:, np.isfinite(stokes).all(axis=0)]
            if observed.shape[1] < FEWEST_DIRECTIONS:
                continue
            constant = np.all(observed == observed[:, :1], axis=1)
            if constant.any():
                state = "constant" if observed[constant].any() else "all zero"
                part = "" if constant.all() else f" in {'QU'[int(np.argmax(constant))]}"
                yield f"{label} is {state}{part}. Give a map that holds data."
            elif len(observed) == 2 and np.array_equal(*observed):
                yield f"{label} has the same data in Q and U. Write the map again."


def _may_be_equal(samples: Samples, first: tuple[str, int], second: tuple[str, int]) -> bool:
    """Say whether two maps, each a component and a channel, can be equal in a sound dataset."""
    (component, channel), (other_component, other_channel) = first, second
    if component == other_component == "foregrounds":
        return samples.bands[channel] == samples.bands[other_channel]
    if channel != other_channel:
        return False
    # What tells the two components apart in other channels may be lost in the rounding of a very bright one.
    differences = [screening.level(row) for row in samples.flat(component) - samples.flat(other_component)]
    least_difference = min(filter(None, differences), default=math.inf)
    return least_difference < LOST_IN_ROUNDING * screening.level(samples.flat(component)[channel])


def _repeated_maps(samples: Samples) -> Iterator[str]:
    maps = [(component, channel) for component in samples.values for channel in range(len(samples.bands))]
    labels = [samples.labels[component][channel] for component, channel in maps]
    for i, j in screening.find_duplicates(np.concatenate(list(map(samples.flat, samples.values)))):
        if not _may_be_equal(samples, maps[i], maps[j]):
            yield f"{labels[i]} and {labels[j]} hold the same data, given twice. Give each its own map, or remove one."


def _swapped_components(samples: Samples) -> Iterator[str]:
    if {"foregrounds", "noise"} <= set(samples.values):
        foregrounds, noise = (screening.likeness(samples.flat(name)) for name in ("foregrounds", "noise"))
        if noise > SKY_LIKENESS and foregrounds < NOISE_LIKENESS:
            yield (
                f"{samples.labels['noise'][0]} and the other noise maps show one sky, and the foregrounds do not. "
                f"Swap `foregrounds` and `noise`. If they are right, {OVERRIDE}"
            )


def _wrong_levels(samples: Samples) -> Iterator[str]:
    for component in samples.values:
        for channel, factor in screening.find_wrong_levels(samples.levels(component), samples.bands):
            label = samples.labels[component][channel]
            yield f"{label} has a level about {factor:g} times what its neighbours suggest. {LEVELS_CURE}"


def _wrong_overall_levels(samples: Samples) -> Iterator[str]:
    total_levels = samples.levels("total")
    if not total_levels.all():
        return
    cleanest = int(np.argmin(total_levels))
    lowest, highest = PLAUSIBLE_LEVELS[samples.analysis.field]
    if not lowest < total_levels[cleanest] < highest:
        yield (
            f"{samples.labels['total'][cleanest]} is the faintest channel, with a level of "
            f"{total_levels[cleanest]:.2g} uK_CMB, which no CMB map has. All may be mislabelled. {LEVELS_CURE}"
        )
        return
    lowest, highest = PLAUSIBLE_RATIOS
    for component in samples.values:
        held = np.flatnonzero([bool(label) for label in samples.labels[component]])
        ratios, named = (samples.levels(component) / total_levels)[held], np.argmin(total_levels[held])
        # A split is as bright as the total, and in some channel so are the foregrounds. The noise may be far fainter.
        if ratios.min() > highest or (component != "noise" and 0 < ratios.max() < lowest):
            yield (
                f"{samples.labels[component][held[named]]} has a level {ratios[named]:.2g} times that of the "
                f"total, and the other channels are as far off. {LEVELS_CURE}"
            )


def _unmatched_foregrounds(samples: Samples) -> Iterator[str]:
    """Yield a warning for the first channel whose total, less its foregrounds and noise, still holds foregrounds."""
    if not {"foregrounds", "noise"} <= set(samples.values):
        return
    for channel in samples.aligned:
        total, foregrounds, noise = (samples.flat(name)[channel] for name in ("total", "foregrounds", "noise"))
        if abs(screening.leftover_share(total - foregrounds - noise, foregrounds)) > LARGEST_GAIN_ERROR:
            yield (
                f"{samples.labels['foregrounds'][channel]} is not the foregrounds in the total: subtracting it and "
                "the noise leaves more than CMB. The `residual` rows describe these files, not the total."
            )
            return


def _dependent_at_common_beam(samples: Samples, eps: float) -> list[int]:
    total = samples.flat("total")
    rms = np.sqrt(np.mean(np.nan_to_num(total) ** 2, axis=1))
    if np.isnan(total).mean() > MOST_MISSING_SHARE or not rms.all():
        return []
    beam = samples.analysis.output_beam()[: COMPARED_LMAX + 1]
    lmax = len(beam) - 1
    first_compared = sht.alm_size(lmax) - sht.alm_size(max(lmax - LOWEST_COMPARED_M, -1))  # They are in order of m.
    alm = sht.filtered(samples.low_ell_alm.astype(complex), 1 / beam)[..., first_compared:].reshape(len(total), -1)
    modes = np.concatenate([alm.real, alm.imag], axis=1)
    # A coefficient's rounding is that of a pixel's value, times the size of a pixel.
    rounding = screening.rounding_error(eps) * rms * samples.resolutions
    return screening.find_dependent_modes(modes[:, np.all(modes != 0, axis=0)], rounding)


def _singular_covariance(samples: Samples) -> Iterator[str]:
    double = samples.double and samples.analysis.double
    eps = float(np.finfo(np.float64 if double else np.float32).eps)
    if dependent := screening.find_dependent(samples.flat("total"), eps) or _dependent_at_common_beam(samples, eps):
        hint = "" if double else " Very little noise needs float64 maps and `precision: double`."
        yield (
            "the covariance is singular to working precision: a combination of "
            f"{', '.join(samples.labels['total'][channel] for channel in dependent)} vanishes. Remove any channel "
            f"that was made from the others, and give a simulated sky some noise.{hint}"
        )


def find_faults(samples: Samples, *, check_levels: bool) -> list[str]:
    """Return the messages of the first check that fails. The later ones would only repeat it in other words."""
    level_checks = [_swapped_components, _wrong_levels, _wrong_overall_levels] if check_levels else []
    for check in (_empty_maps, _repeated_maps, *level_checks, _singular_covariance):
        if messages := list(check(samples)):
            return messages
    return []


def find_warnings(samples: Samples, *, check_levels: bool) -> Iterator[str]:
    """Yield a warning for components that do not add up, or are zero on much of the sky."""
    if check_levels:
        yield from _unmatched_foregrounds(samples)
    for component in ("foregrounds", "noise"):
        if component not in samples.values:
            continue
        zero = ~np.any(samples.values[component], axis=1)
        shares = zero.sum(axis=1) / np.maximum(np.isfinite(samples.values[component][:, 0]).sum(axis=1), 1)
        if shares.min() == 1:
            yield f"every `{component}` map is zero, so the results hold for a sky with no {component}."
        elif shares.max() > MOST_ZERO_SHARE:
            yield (
                f"{samples.labels[component][int(np.argmax(shares))]} is zero on {shares.max():.0%} of the sky. If it "
                "was masked, give it whole: the edge of a cut turns E modes into B."
            )


def filled_pixels(origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample]) -> Iterator[str]:
    """Yield a warning that counts the filled pixels of each map. Many maps with the same counts share one."""
    labels_by_counts: dict[str, list[str]] = {}
    for components, channel in zip(origins, channels, strict=True):
        for component, holes in channel.holes.items():
            wild = channel.wild.get(component, 0)
            kinds = {
                "UNSEEN, NaN or zero pixels": len(holes) - wild,
                "wild pixels, which hold a placeholder or a spike": wild,
            }
            if counts := " and ".join(f"{count} {kind}" for kind, count in kinds.items() if count):
                labels_by_counts.setdefault(counts, []).append(components[component].label)
    outcome = "They were filled from their neighbours, and are masked in the spectra."
    for counts, labels in labels_by_counts.items():
        if len(labels) > MOST_NAMED:
            yield f"{labels[0]} has {counts}. So have {len(labels) - 1} more maps. {outcome}"
        else:
            yield from (f"{label} has {counts}. {outcome}" for label in labels)


def find_unlikely_foregrounds(levels: Sequence[float], bands: Sequence[Band], labels: Sequence[str]) -> list[str]:
    """Return a fault for each of the user's foreground maps whose level no Galaxy has."""
    wrong = [channel for channel, _ in screening.find_wrong_levels(levels, bands)]
    too_faint = [channel for channel, level in enumerate(levels) if level < FAINTEST_FOREGROUNDS_UK]
    return [
        f"{labels[channel]} has the unlikely level of {levels[channel]:.2g} uK_CMB. {LEVELS_CURE}"
        for channel in wrong or too_faint[:1]
    ]
