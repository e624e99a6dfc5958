"""The rule `solve`: one needlet scale, with its rings divided among the ranks."""

from contextlib import ExitStack

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common.types import Array
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Clean the scale with every method. Rank 0 writes each result as it is summed, and keeps none."""
    dataset, index = step.dataset, int(step.job.key)
    scale = pipeline.make_scales(dataset, step.footprint, step.masks.preview if dataset.needs_mask else None)[index]
    grid = scale.needlets.grid(index)
    # Ranks beyond one per pair of rings would have nothing to do.
    comm = step.comm.first((len(grid.theta) + 1) // 2)
    if comm is None:
        return
    with ExitStack() as stack:
        channels = [stack.enter_context(needlets) for needlets in step.each("needlets")]
        record = stack.enter_context(step.write()) if comm.rank == 0 else None

        def read(component: str, rings: slice) -> Array:
            maps = np.empty((len(channels), rings.stop - rings.start, grid.nphi), dataset.analysis.real)
            for row, channel in zip(maps, channels, strict=True):
                row[:] = channel.rows(f"needlets/{component}/{index}", rings)
            return maps

        for key, cleaned in pipeline.solve(dataset, scale, step.arguments["methods"], read, comm):
            if record is not None:
                step.log.write("failed", cleaned.error and f"{dataset.methods[key].name}: {cleaned.error}")
                stored.write_cleaned(record, key, cleaned)
