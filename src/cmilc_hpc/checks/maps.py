"""Comparing a dataset's maps with each other, for the faults that no header shows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.screening import leftover_share
from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.inputs import ChannelSample, Origin
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.pixelisation import Pixelisation

# The typical pixel of the cleanest channel, in uK_CMB, of any real or simulated sky, by a wide margin.
PLAUSIBLE_LEVELS = {"T": (0.3, 5e3), "E": (5e-3, 500.0), "B": (5e-3, 500.0)}
OVERRIDE = "set `check_levels: false` on the dataset."
LEVELS_CURE = f"Check the unit of the map. If the level is right, {OVERRIDE}"
LARGEST_GAIN_ERROR = 0.005
COMPARED_LMAX = 32
LOWEST_COMPARED_M = 16
FEWEST_DIRECTIONS = 16
MOST_NAMED = 3
FAINTEST_FOREGROUNDS_UK = 1e-3


@dataclass(frozen=True)
class Samples:
    """What the checks see of a dataset, with the channels in order of frequency.

    By component, `values` is (channel, Stokes, direction) and `labels` names each channel's map. `low_ell_alm`,
    (channel, field, coefficient), is the total at the output beam. `double` says whether that came in float64.
    `aligned` lists the channels whose components are to be subtracted, which needs them on the same pixels.
    `fields` and `orderings` are those of `ChannelSample`, by component. `limits` has the highest l that each channel's
    pixels give accurately, and `coarsest` the coarsest of them. `iau` says which channels were read so.
    """

    values: Mapping[str, Array]
    labels: Mapping[str, Sequence[str]]
    low_ell_alm: Array
    bands: Sequence[Band]
    resolutions: Sequence[float]
    double: bool
    analysis: Analysis
    aligned: Sequence[int]
    fields: Mapping[str, Array]
    orderings: Mapping[str, Sequence[str]]
    limits: Sequence[int]
    coarsest: Pixelisation | None
    iau: Sequence[bool]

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

        def filtered(alm: Sequence[Array]) -> Array:
            lmax = min(map(sht.lmax_of, alm))
            return np.array([sht.filtered(one, 1.0 * (np.arange(lmax + 1) >= lmin)) for one in alm])

        grids = [{(one.pixels, one.frame, one.alm_lmax is None) for one in mine.values()} for mine in origins]
        totals = [mine["total"] for mine in origins]
        fields = {name for name in channels[0].fields if all(name in one.fields for one in channels)}
        return cls(
            values={name: np.array([channel.samples[name] for channel in channels]) for name in origins[0]},
            labels={name: [mine[name].label for mine in origins] for name in origins[0]},
            low_ell_alm=filtered([channel.low_ell_alm for channel in channels]),
            bands=bands,
            resolutions=[mine["total"].pixels.resolution for mine in origins],
            double=all(mine["total"].double for mine in origins),
            analysis=analysis,
            aligned=[index for index, found in enumerate(grids) if len(found) == 1],
            fields={name: filtered([channel.fields[name] for channel in channels]) for name in fields},
            orderings={name: [channel.orderings.get(name, "") for channel in channels] for name in origins[0]},
            limits=[min(one.limit, one.alm_lmax or 2 * one.pixels.nside) for one in totals],
            coarsest=min(
                (one.pixels for one in totals if one.alm_lmax is None), key=lambda one: one.nside, default=None
            ),
            iau=[one.iau for one in totals],
        )

    def flat(self, component: str) -> Array:
        """Return a component's samples as (channel, value)."""
        return self.values[component].reshape(len(self.bands), -1)


def _empty(samples: Samples) -> Iterator[str]:
    for component, values in samples.values.items():
        if component in ("foregrounds", "noise") and not np.any(np.nan_to_num(values)):
            continue  # No foregrounds at all, or no noise, is a fair test.
        for label, rows in zip(samples.labels[component], values, strict=True):
            seen = rows[:, np.isfinite(rows).all(axis=0)]
            if seen.shape[1] < FEWEST_DIRECTIONS:
                continue  # A tiny footprint holds too few directions to tell.
            flat = np.all(seen == seen[:, :1], axis=1)
            if flat.any():
                part = "" if flat.all() else f" in {'QU'[int(np.argmax(flat))]}"
                yield f"{label} is {'constant' if seen[flat].any() else 'all zero'}{part}. Give a map that holds data."
            elif len(seen) == 2 and np.array_equal(*seen):
                yield f"{label} has the same data in Q and U. Write the map again."


def _may_be_equal(samples: Samples, one: tuple[str, int], other: tuple[str, int]) -> bool:
    """Say whether two maps, each a component and a channel, can be equal in a sound dataset."""
    if one[0] == other[0] == "foregrounds":
        return samples.bands[one[1]] == samples.bands[other[1]]
    if one[1] != other[1]:
        return False
    # What tells the two components apart in other channels may be lost in the rounding of a very bright one.
    gaps = [screening.level(row) for row in samples.flat(one[0]) - samples.flat(other[0])]
    return min(filter(None, gaps), default=math.inf) < 1e-6 * screening.level(samples.flat(one[0])[one[1]])


def _repeats(samples: Samples) -> Iterator[str]:
    maps = [(component, channel) for component in samples.values for channel in range(len(samples.bands))]
    for first, second in screening.find_duplicates(np.concatenate(list(map(samples.flat, samples.values)))):
        if not _may_be_equal(samples, maps[first], maps[second]):
            one, other = (samples.labels[component][channel] for component, channel in (maps[first], maps[second]))
            yield f"{one} and {other} hold the same data, given twice. Give each its own map, or remove one."


def _swapped(samples: Samples) -> Iterator[str]:
    if {"foregrounds", "noise"} <= set(samples.values):
        foregrounds, noise = (screening.likeness(samples.flat(name)) for name in ("foregrounds", "noise"))
        if noise > 0.6 and foregrounds < 0.2:
            yield (
                f"{samples.labels['noise'][0]} and the other noise maps show one sky, and the foregrounds do not. "
                f"Swap `foregrounds` and `noise`. If they are right, {OVERRIDE}"
            )


def _wrong_levels(samples: Samples) -> Iterator[str]:
    levels = {name: np.array([screening.level(row) for row in samples.flat(name)]) for name in samples.values}
    for component, found in levels.items():
        for channel, factor in screening.find_wrong_levels(found, samples.bands):
            label = samples.labels[component][channel]
            yield f"{label} has a level about {factor:g} times what its neighbours suggest. {LEVELS_CURE}"


def _wrong_overall_levels(samples: Samples) -> Iterator[str]:
    levels = {name: np.array([screening.level(row) for row in samples.flat(name)]) for name in samples.values}
    if not levels["total"].all():
        return
    cleanest = int(np.argmin(levels["total"]))
    low, high = PLAUSIBLE_LEVELS[samples.analysis.field]
    if not low < levels["total"][cleanest] < high:
        yield (
            f"{samples.labels['total'][cleanest]} is the faintest channel, with a level of "
            f"{levels['total'][cleanest]:.2g} uK_CMB, which no CMB map has. All may be mislabelled. {LEVELS_CURE}"
        )
        return
    for component, found in levels.items():
        ratio = found / levels["total"]
        # A split is as bright as the whole, and in some channel so are the foregrounds.
        if ratio.min() > 30 or (component != "noise" and 0 < ratio.max() < 0.003):
            yield (
                f"{samples.labels[component][cleanest]} has a level {ratio[cleanest]:.2g} times that of the "
                f"total, and the other channels are as far off. {LEVELS_CURE}"
            )


def _sum_warnings(samples: Samples) -> Iterator[str]:
    """Yield at most one warning about the foregrounds."""
    for channel in samples.aligned if {"foregrounds", "noise"} <= set(samples.values) else ():
        total, foregrounds, noise = (samples.flat(name)[channel] for name in ("total", "foregrounds", "noise"))
        if abs(leftover_share(total - foregrounds - noise, foregrounds)) > LARGEST_GAIN_ERROR:
            yield (
                f"{samples.labels['foregrounds'][channel]} is not the foregrounds in the total: subtracting it and "
                "the noise leaves more than CMB. The `residual` rows describe these files, not the total."
            )
            break


def _dependent_at_one_beam(samples: Samples, eps: float) -> list[int]:
    total, beam = samples.flat("total"), samples.analysis.output_beam()[: COMPARED_LMAX + 1]
    if np.isnan(total).mean() > 0.1:
        return []  # A part of the sky may hold fewer of these modes than there are channels.
    # HEALPix's quadrature errs at low m, by enough to pass for noise.
    exact = sht.alm_size(len(beam) - 1) - sht.alm_size(max(len(beam) - 1 - LOWEST_COMPARED_M, -1))
    alm = sht.filtered(samples.low_ell_alm.astype(complex), 1 / beam)[..., exact:].reshape(len(total), -1)
    modes = np.concatenate([alm.real, alm.imag], axis=1)
    # A pixel is rounded by about eps / 4 of its value, and a coefficient by that times the size of a pixel.
    rms = np.sqrt(np.mean(np.nan_to_num(total) ** 2, axis=1))
    rounding = max(0.6 * eps, 1e-13) * rms * samples.resolutions
    return screening.find_dependent_modes(modes[:, np.all(modes != 0, axis=0)], rounding) if rms.all() else []


def _singular(samples: Samples) -> Iterator[str]:
    double = samples.double and samples.analysis.double
    eps = float(np.finfo(np.float64 if double else np.float32).eps)
    if involved := screening.find_dependent(samples.flat("total"), eps) or _dependent_at_one_beam(samples, eps):
        more = "" if double else " Very little noise needs float64 maps and `precision: double`."
        yield (
            "the covariance is singular to working precision: a combination of "
            f"{', '.join(samples.labels['total'][channel] for channel in involved)} vanishes. Remove any channel "
            f"that was made from the others, and give a simulated sky some noise.{more}"
        )


def find_faults(samples: Samples, *, check_levels: bool) -> list[str]:
    """Return what the first check that fails has found. The later ones would only repeat it in other words."""
    levels = [_swapped, _wrong_levels, _wrong_overall_levels] if check_levels else []
    return next(filter(None, (list(check(samples)) for check in (_empty, _repeats, *levels, _singular))), [])


def find_warnings(samples: Samples, *, check_levels: bool) -> Iterator[str]:
    """Yield a warning for components that do not add up, or are zero on much of the sky."""
    if check_levels:
        yield from _sum_warnings(samples)
    for component in ("foregrounds", "noise"):
        if component not in samples.values:
            continue
        zero = ~np.any(samples.values[component], axis=1)
        share = zero.sum(axis=1) / np.maximum(np.isfinite(samples.values[component][:, 0]).sum(axis=1), 1)
        if share.min() == 1:
            yield f"every `{component}` map is zero, so the results hold for a sky with no {component}."
        elif share.max() > 0.02:
            yield (
                f"{samples.labels[component][int(np.argmax(share))]} is zero on {share.max():.0%} of the sky. If it "
                "was masked, give it whole: the edge of a cut turns E modes into B."
            )


def filled_pixels(origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample]) -> Iterator[str]:
    """Yield a warning that counts the filled pixels of each map that had any, or of all that had as many."""
    alike: dict[str, list[str]] = {}
    for mine, channel in zip(origins, channels, strict=True):
        for component, holes in channel.holes.items():
            wild = channel.wild.get(component, 0)
            kinds = {
                "UNSEEN, NaN or zero pixels": len(holes) - wild,
                "wild pixels, which hold a placeholder or a spike": wild,
            }
            if counts := " and ".join(f"{count} {kind}" for kind, count in kinds.items() if count):
                alike.setdefault(counts, []).append(mine[component].label)
    for counts, labels in alike.items():
        others = f" So have {len(labels) - 1} more maps." if len(labels) > MOST_NAMED else ""
        for label in labels[:1] if others else labels:
            yield (
                f"{label} has {counts}.{others} They were filled from their neighbours, and are masked in the spectra."
            )


def find_unlikely_foregrounds(levels: Sequence[float], bands: Sequence[Band], labels: Sequence[str]) -> list[str]:
    """Return a fault for each of the user's foreground maps whose level no Galaxy has."""
    wrong = [index for index, _ in screening.find_wrong_levels(levels, bands)]
    wrong = wrong or [index for index, level in enumerate(levels) if level < FAINTEST_FOREGROUNDS_UK][:1]
    return [f"{labels[n]} has the unlikely level of {levels[n]:.2g} uK_CMB. {LEVELS_CURE}" for n in wrong]
