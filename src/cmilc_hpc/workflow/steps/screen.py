"""The `screen` rule: compare a dataset's maps with each other, for the faults that no header shows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.consistency import leftover_share
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import SPLITS, Analysis, Dataset
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step

# The typical pixel of the cleanest channel, in uK_CMB, of any real or simulated sky, by a wide margin.
PLAUSIBLE_LEVELS = {"T": (0.3, 5e3), "E": (5e-3, 500.0), "B": (5e-3, 500.0)}
OVERRIDE = "set `check_levels: false` on the dataset."
LEVELS_CURE = f"Check the unit of the map. If the level is right, {OVERRIDE}"
LARGEST_GAIN_ERROR = 0.005
COMPARED_LMAX = 32
LOWEST_COMPARED_M = 16
FEWEST_DIRECTIONS = 16


@dataclass(frozen=True)
class Evidence:
    """What the checks see of a dataset, with the channels in order of frequency.

    By component, `samples` is (channel, Stokes, direction) and `labels` names each channel's map. `thumbnails`,
    (channel, field, coefficient), is the total at the output beam. `double` says whether that came in float64.
    `aligned` lists the channels whose components are to be subtracted, which needs them on the same pixels.
    """

    samples: Mapping[str, Array]
    labels: Mapping[str, Sequence[str]]
    thumbnails: Array
    bands: Sequence[Band]
    nsides: Sequence[int]
    double: bool
    analysis: Analysis
    aligned: Sequence[int] = ()

    def flat(self, component: str) -> Array:
        """Return a component's samples as (channel, value)."""
        return self.samples[component].reshape(len(self.bands), -1)


def _empty(evidence: Evidence) -> Iterator[str]:
    for component, values in evidence.samples.items():
        if component in ("foregrounds", "noise") and not np.any(np.nan_to_num(values)):
            continue  # No foregrounds at all, or no noise, is a fair test.
        for label, rows in zip(evidence.labels[component], values, strict=True):
            seen = rows[:, np.isfinite(rows).all(axis=0)]
            if seen.shape[1] < FEWEST_DIRECTIONS:
                continue  # A tiny footprint holds too few directions to tell.
            flat = np.all(seen == seen[:, :1], axis=1)
            if flat.any():
                part = "" if flat.all() else f" in {'QU'[int(np.argmax(flat))]}"
                yield f"{label} is {'constant' if seen[flat].any() else 'all zero'}{part}. Give a map that holds data."
            elif len(seen) == 2 and np.array_equal(*seen):
                yield f"{label} has the same data in Q and U. Write the map again."


def _may_be_equal(evidence: Evidence, one: tuple[str, int], other: tuple[str, int]) -> bool:
    """Say whether two maps, each a component and a channel, can be equal in a sound dataset."""
    if one[0] == other[0] == "foregrounds":
        return evidence.bands[one[1]] == evidence.bands[other[1]]
    if one[1] != other[1]:
        return False
    # What tells the two components apart in other channels may be lost in the rounding of a very bright one.
    gaps = [screening.level(row) for row in evidence.flat(one[0]) - evidence.flat(other[0])]
    return min(filter(None, gaps), default=math.inf) < 1e-6 * screening.level(evidence.flat(one[0])[one[1]])


def _repeats(evidence: Evidence) -> Iterator[str]:
    maps = [(component, channel) for component in evidence.samples for channel in range(len(evidence.bands))]
    for first, second in screening.find_duplicates(np.concatenate(list(map(evidence.flat, evidence.samples)))):
        if not _may_be_equal(evidence, maps[first], maps[second]):
            one, other = (evidence.labels[component][channel] for component, channel in (maps[first], maps[second]))
            yield f"{one} and {other} hold the same data, given twice. Give each its own map, or remove one."


def _swapped(evidence: Evidence) -> Iterator[str]:
    if {"foregrounds", "noise"} <= set(evidence.samples):
        foregrounds, noise = (screening.likeness(evidence.flat(name)) for name in ("foregrounds", "noise"))
        if noise > 0.6 and foregrounds < 0.2:
            yield (
                f"{evidence.labels['noise'][0]} and the other noise maps show one sky, and the foregrounds do not. "
                f"Swap `foregrounds` and `noise`. If they are right, {OVERRIDE}"
            )


def _wrong_levels(evidence: Evidence) -> Iterator[str]:
    levels = {name: np.array([screening.level(row) for row in evidence.flat(name)]) for name in evidence.samples}
    for component, found in levels.items():
        for channel, factor in screening.find_wrong_levels(found, evidence.bands):
            label = evidence.labels[component][channel]
            yield f"{label} has a level about {factor:g} times what its neighbours suggest. {LEVELS_CURE}"


def _wrong_overall_levels(evidence: Evidence) -> Iterator[str]:
    levels = {name: np.array([screening.level(row) for row in evidence.flat(name)]) for name in evidence.samples}
    if not levels["total"].all():
        return
    cleanest = int(np.argmin(levels["total"]))
    low, high = PLAUSIBLE_LEVELS[evidence.analysis.field]
    if not low < levels["total"][cleanest] < high:
        yield (
            f"{evidence.labels['total'][cleanest]} is the faintest channel, with a level of "
            f"{levels['total'][cleanest]:.2g} uK_CMB, which no CMB map has. All may be mislabelled. {LEVELS_CURE}"
        )
        return
    for component, found in levels.items():
        ratio = found / levels["total"]
        # A split is as bright as the whole, and in some channel so are the foregrounds.
        if ratio.min() > 30 or (component != "noise" and 0 < ratio.max() < 0.003):
            yield (
                f"{evidence.labels[component][cleanest]} has a level {ratio[cleanest]:.2g} times that of the "
                f"total, and the other channels are as far off. {LEVELS_CURE}"
            )


def _split_gaps(evidence: Evidence) -> Iterator[tuple[int, Array, Array]]:
    """Yield each channel, the mean of its splits less its total, and half their difference."""
    if SPLITS[0] in evidence.samples:
        total, first, second = map(evidence.flat, ("total", *SPLITS))
        for n in evidence.aligned:
            yield n, (first[n] + second[n]) / 2 - total[n], (first[n] - second[n]) / 2


def _miscalibrated_splits(evidence: Evidence) -> Iterator[str]:
    for channel, gap, _ in _split_gaps(evidence):
        if abs(share := leftover_share(gap, evidence.flat("total")[channel])) > LARGEST_GAIN_ERROR:
            yield (
                f"{evidence.labels[SPLITS[0]][channel]} and the other split average to {1 + share:.3g} times the "
                f"total, which would bias r. Give splits with the total's calibration. If they are right, {OVERRIDE}"
            )


def _sum_doubts(evidence: Evidence) -> Iterator[str]:
    """Yield at most one warning about the splits and one about the foregrounds."""
    for channel, gap, noise in _split_gaps(evidence):
        if screening.level(gap) > 0.5 * screening.level(noise) + 1e-5 * screening.level(
            evidence.flat("total")[channel]
        ):
            yield (
                f"{evidence.labels['total'][channel]} is not the mean of its splits, as the correction of the ILC "
                "bias takes it to be. Give their mean as `total`."
            )
            break
    for channel in evidence.aligned if {"foregrounds", "noise"} <= set(evidence.samples) else ():
        total, foregrounds, noise = (evidence.flat(name)[channel] for name in ("total", "foregrounds", "noise"))
        if abs(leftover_share(total - foregrounds - noise, foregrounds)) > LARGEST_GAIN_ERROR:
            yield (
                f"{evidence.labels['foregrounds'][channel]} is not the foregrounds in the total: subtracting it and "
                "the noise leaves more than CMB. The `residual` rows describe these files, not the total."
            )
            break


def _dependent_at_one_beam(evidence: Evidence, eps: float) -> list[int]:
    total, beam = evidence.flat("total"), evidence.analysis.output_beam()[: COMPARED_LMAX + 1]
    if np.isnan(total).mean() > 0.1:
        return []  # A part of the sky may hold fewer of these modes than there are channels.
    # HEALPix's quadrature errs at low m, by enough to pass for noise.
    exact = sht.alm_size(len(beam) - 1) - sht.alm_size(max(len(beam) - 1 - LOWEST_COMPARED_M, -1))
    alm = sht.filtered(evidence.thumbnails.astype(complex), 1 / beam)[..., exact:].reshape(len(total), -1)
    modes = np.concatenate([alm.real, alm.imag], axis=1)
    # A pixel is rounded by about eps / 4 of its value, and a coefficient by that times the size of a pixel.
    rms = np.sqrt(np.mean(np.nan_to_num(total) ** 2, axis=1))
    rounding = max(0.6 * eps, 1e-13) * rms * [Healpix(nside).resolution for nside in evidence.nsides]
    return screening.find_dependent_modes(modes[:, np.all(modes != 0, axis=0)], rounding) if rms.all() else []


def _singular(evidence: Evidence) -> Iterator[str]:
    double = evidence.double and evidence.analysis.double
    eps = float(np.finfo(np.float64 if double else np.float32).eps)
    if involved := screening.find_dependent(evidence.flat("total"), eps) or _dependent_at_one_beam(evidence, eps):
        more = "" if double else " Very little noise needs float64 maps and `precision: double`."
        yield (
            "the covariance is singular to working precision: a combination of "
            f"{', '.join(evidence.labels['total'][channel] for channel in involved)} vanishes. Remove any channel "
            f"that was made from the others, and give a simulated sky some noise.{more}"
        )


def find_faults(evidence: Evidence, *, check_levels: bool) -> list[str]:
    """Return what the first check that fails has found. The later ones would only repeat it in other words."""
    levels = [_swapped, _wrong_levels, _wrong_overall_levels, _miscalibrated_splits] if check_levels else []
    return next(filter(None, (list(check(evidence)) for check in (_empty, _repeats, *levels, _singular))), [])


def find_doubts(evidence: Evidence) -> Iterator[str]:
    """Yield a warning for components that do not add up, or are zero on much of the sky."""
    yield from _sum_doubts(evidence)
    for component in ("foregrounds", "noise"):
        if component not in evidence.samples:
            continue
        zero = ~np.any(evidence.samples[component], axis=1)
        share = zero.sum(axis=1) / np.maximum(np.isfinite(evidence.samples[component][:, 0]).sum(axis=1), 1)
        if share.min() == 1:
            yield f"every `{component}` map is zero, so the results hold for a sky with no {component}."
        elif share.max() > 0.02:
            yield (
                f"{evidence.labels[component][int(np.argmax(share))]} is zero on {share.max():.0%} of the sky. If it "
                "was masked, give it whole: the edge of a cut turns E modes into B."
            )


def mask_warnings(dataset: Dataset, mask: Array, level: Array, hits: Array | None) -> list[str]:
    """Warn of a user's mask that keeps brighter foregrounds than it drops. `level` is their smooth map."""
    if dataset.mask is None:
        return []
    nside = healpix.nside_of(level)
    observed = np.ones(len(level), bool) if hits is None else healpix.resample(1.0 * (hits > 0), Healpix(nside)) > 0.999
    weight = healpix.resample(mask, Healpix(nside))
    kept, dropped = level[observed & (weight > 0.5 * weight.max())], level[observed & (weight < 0.1 * weight.max())]
    if not len(kept) or len(dropped) < 0.1 * observed.sum() or np.median(kept) <= 2 * np.median(dropped):
        return []
    return [
        f"dataset {dataset.name}: {dataset.mask.file.path} keeps the sky where the foregrounds are bright, and drops "
        "the faint sky. A mask is 1 on the sky to keep: check that it is not inverted, or in another frame."
    ]


def _label(dataset: Dataset, key: str, component: str) -> str:
    return f"{dataset.maps[key][component].file.path} (channel {dataset.channels[key].name}, {component})"


def run(step: Step) -> None:
    """Stop on a fault. Otherwise store what the mask needs: the foregrounds' level and the filled pixels."""
    dataset = step.dataset
    found, thumbnails, holes, warnings = [], [], [], []
    for key in dataset.channels:
        with step.read("transform", 0, key) as record:
            found.append(record.group("samples"))
            thumbnails.append(record["thumbnail"])
            for component, directions in record.group("holes").items():
                holes.append(directions.reshape(-1, 3))
                if len(directions):
                    warnings.append(
                        f"{_label(dataset, key, component)} has {len(holes[-1])} UNSEEN, NaN or zero pixels. "
                        "They were filled from their neighbours, and are masked in the spectra."
                    )
    given = [name for name in ("total", "foregrounds", "noise", *SPLITS) if name in found[0]]
    totals = [dataset.maps[key]["total"].file for key in dataset.channels]
    evidence = Evidence(
        samples={component: np.array([channel[component] for channel in found]) for component in given},
        labels={component: [_label(dataset, key, component) for key in dataset.channels] for component in given},
        thumbnails=np.array(thumbnails),
        bands=[channel.band for channel in dataset.channels.values()],
        nsides=[file.nside for file in totals],
        double=all(file.double for file in totals),
        analysis=dataset.analysis,
        aligned=[
            index
            for index, inputs in enumerate(dataset.maps.values())
            if dataset.check_levels
            and len({(one.file.kind, one.file.nside, one.file.frame) for one in inputs.values()}) == 1
        ],
    )
    if faults := find_faults(evidence, check_levels=dataset.check_levels):
        raise CmilcError("\n".join(f"dataset {dataset.name}: {fault}" for fault in faults))
    warnings = [f"dataset {dataset.name}: {warning}" for warning in (*warnings, *find_doubts(evidence))]
    step.log.write("warning", "\n".join(warnings))
    with step.write() as record:
        record["level"] = masks.foreground_level(evidence.thumbnails, evidence.bands)
        record["holes"] = np.unique(np.concatenate(holes), axis=0)
        record.details["warnings"] = warnings
