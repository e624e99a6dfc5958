"""The `solve` rule: one needlet scale, with its rings divided among the ranks."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.cleaning import Cleaned, Reader, Scale, clean_scale
from cmilc_hpc.io.records import Record
from cmilc_hpc.sphere import healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint


def make_scales(step: Step, *, with_mask: bool = False) -> list[Scale]:
    """Return the dataset's scales, with the footprint and, if any method asks for it, the mask."""
    dataset = step.dataset
    coverage, mask = read_footprint(step, "coverage"), None
    if with_mask or any(method.needs_mask for method in dataset.methods.values()):
        with step.read("mask") as record:
            mask = record["preview"]
    samplers = [None if values is None else partial(healpix.on_grid, values) for values in (coverage, mask)]
    return [
        Scale(dataset.analysis.needlets, index, tuple(dataset.channels[key].band for key in keys), *samplers)
        for index, keys in enumerate(dataset.scale_channels)
    ]


def solve(
    step: Step, scale: Scale, keys: Iterable[str], read: Reader, comm: Communicator
) -> Iterator[tuple[str, Cleaned]]:
    """Clean one scale with the methods `keys`."""
    dataset = step.dataset
    methods = {key: dataset.methods[key].scales[scale.index] for key in keys}
    try:
        yield from clean_scale(scale, methods, dataset.components, read, comm)
    except CmilcError as error:
        patch = " Or the footprint is too small for this scale: raise the next peak." if dataset.footprint else ""
        raise CmilcError(f"dataset {dataset.name}, scale {scale.index}: {error}{patch}") from None


def read_cleaned(record: Record, key: str) -> Cleaned:
    """Return one method's part of a `solve` output."""
    if record.details[key]["error"]:
        return Cleaned(**record.details[key])
    arrays = record.group(key)
    alm = {name.removeprefix("alm/"): values for name, values in arrays.items() if name.startswith("alm/")}
    return Cleaned(alm, arrays.get("responses"), arrays["mean_weights"], **record.details[key])


def run(step: Step) -> None:
    """Clean the scale with every method. Rank 0 writes each result as it is summed, and keeps none."""
    dataset, index = step.dataset, int(step.job.key)
    scale = make_scales(step)[index]
    grid = scale.needlets.grid(index)
    # Ranks beyond one per pair of rings would have nothing to do.
    comm = step.comm.first((len(grid.theta) + 1) // 2)
    if comm is None:
        return
    with ExitStack() as stack:
        channels = [
            stack.enter_context(step.read("transform", step.job.realisation, key))
            for key in dataset.scale_channels[index]
        ]
        record = stack.enter_context(step.write()) if comm.rank == 0 else None

        def read(component: str, rings: slice) -> Array:
            maps = np.empty((len(channels), rings.stop - rings.start, grid.nphi), dataset.analysis.real)
            for row, channel in zip(maps, channels, strict=True):
                row[:] = channel.rows(f"needlets/{component}/{index}", rings)
            return maps

        for key, cleaned in solve(step, scale, dataset.methods, read, comm):
            if record is None:
                continue
            record.details[key] = {"error": cleaned.error, "reason": cleaned.reason}
            step.log.write("failed", cleaned.error and f"{dataset.methods[key].name}: {cleaned.error}")
            arrays = {"responses": cleaned.responses, "mean_weights": cleaned.mean_weights}
            for name, values in (arrays | {f"alm/{name}": alm for name, alm in cleaned.alm.items()}).items():
                if values is not None:
                    record[f"{key}/{name}"] = values
