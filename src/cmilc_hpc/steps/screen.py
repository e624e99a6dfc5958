"""The `screen` rule: compare a dataset's maps with each other, for the faults that no header shows."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc.errors import CmilcError
from cmilc_hpc.maths import masks, screening
from cmilc_hpc.maths.types import Array
from cmilc_hpc.plan import SPLITS, Dataset
from cmilc_hpc.steps.context import Step

# The typical pixel of the cleanest channel, in uK_CMB, of any real or simulated sky, by a wide margin.
PLAUSIBLE_LEVELS = {"T": (0.3, 5e3), "E": (5e-3, 500.0), "B": (5e-3, 500.0)}
LEVELS_CURE = (
    "Check the unit in the file's header. If the level is right, set `check_levels: false` on the dataset."
)

Samples = dict[str, Array]
"""By component: (channel, value)."""


def _describe(dataset: Dataset, component: str, channel: int) -> str:
    key = list(dataset.channels)[channel]
    return f"{dataset.maps[key][component].file.path} (channel {dataset.channels[key].name}, {component})"


def _repeats(dataset: Dataset, samples: Samples) -> Iterator[str]:
    count, components = len(dataset.channels), list(samples)
    pairs = screening.find_duplicates(np.concatenate(list(samples.values())))
    for first, second in pairs:
        (one, channel), (other, other_channel) = divmod(first, count), divmod(second, count)
        # With very low noise, one channel's total may equal its foregrounds or a split. Not every channel's does.
        innocent = channel == other_channel and one == 0
        if innocent and not all((n, other * count + n) in pairs for n in range(count)):
            continue
        yield (
            f"{_describe(dataset, components[one], channel)} and {_describe(dataset, components[other], other_channel)} "
            "hold the same data, given twice. Give each its own map, or remove one."
        )


def _empty(dataset: Dataset, samples: Samples) -> Iterator[str]:
    for component, values in samples.items():
        blank = ~np.any(np.nan_to_num(values), axis=1)
        if not blank.all():  # No foregrounds at all, or no noise, is a fair test.
            for channel in np.flatnonzero(blank):
                yield f"{_describe(dataset, component, channel)} is all zero. Give a map that holds data."


def _wrong_levels(dataset: Dataset, samples: Samples) -> Iterator[str]:
    bands = [channel.band for channel in dataset.channels.values()]
    levels = {
        component: np.array([screening.level(row) for row in values]) for component, values in samples.items()
    }
    for component, found in levels.items():
        for channel, factor in screening.find_wrong_levels(found, bands):
            yield (
                f"{_describe(dataset, component, channel)} has a level about {factor:g} times what its neighbours "
                f"suggest. {LEVELS_CURE}"
            )
    cleanest = int(np.argmin(levels["total"]))
    low, high = PLAUSIBLE_LEVELS[dataset.analysis.field]
    if not low < levels["total"][cleanest] < high:
        yield (
            f"{_describe(dataset, 'total', cleanest)} is the faintest channel, with a level of "
            f"{levels['total'][cleanest]:.2g} uK_CMB, which no CMB map has. All may be mislabelled. {LEVELS_CURE}"
        )
    for component, found in levels.items():
        ratio = found / levels["total"]
        # A split is as bright as the whole, and in some channel so are the foregrounds.
        if ratio.min() > 30 or (component != "noise" and 0 < ratio.max() < 0.003):
            yield (
                f"{_describe(dataset, component, cleanest)} has a level {ratio[cleanest]:.2g} times that of the "
                f"total, and the other channels are as far off. {LEVELS_CURE}"
            )


def _singular(dataset: Dataset, samples: Samples) -> Iterator[str]:
    double = all(inputs["total"].file.double for inputs in dataset.maps.values())
    eps = float(np.finfo(dataset.analysis.real if double else np.float32).eps)
    if involved := screening.find_dependent(samples["total"], eps):
        more = (
            " Maps with very little noise need `precision: double`."
            if double and not dataset.analysis.double
            else ""
        )
        yield (
            "the covariance is singular to working precision: a combination of "
            f"{', '.join(_describe(dataset, 'total', channel) for channel in involved)} vanishes. Remove any "
            f"channel that was made from the others, and give a simulated sky some noise.{more}"
        )


def run(step: Step) -> None:
    """Stop on a fault. Otherwise store what the mask needs: the foregrounds' level and the filled pixels."""
    dataset = step.dataset
    found, thumbnails, holes, warnings = [], [], [], []
    for index, key in enumerate(dataset.channels):
        with step.read("transform", 0, key) as record:
            found.append(record.group("samples"))
            thumbnails.append(record["thumbnail"])
            for component, directions in record.group("holes").items():
                holes.append(directions.reshape(-1, 3))
                if len(directions):
                    warnings.append(
                        f"dataset {dataset.name}: {_describe(dataset, component, index)} has {len(holes[-1])} UNSEEN "
                        "or NaN pixels. They were filled from their neighbours, and are masked in the spectra."
                    )
    given = [name for name in ("total", "foregrounds", "noise", *SPLITS) if name in found[0]]
    samples = {component: np.array([channel[component].ravel() for channel in found]) for component in given}
    for check in (_empty, _repeats, *([_wrong_levels] if dataset.check_levels else []), _singular):
        if faults := list(check(dataset, samples)):
            raise CmilcError("\n".join(f"dataset {dataset.name}: {fault}" for fault in faults))
    step.log.write("warning", "\n".join(warnings))
    with step.write() as record:
        bands = [channel.band for channel in dataset.channels.values()]
        record["level"] = masks.foreground_level(np.array(thumbnails), bands)
        record["holes"] = np.unique(np.concatenate(holes), axis=0)
        record.details["warnings"] = warnings
