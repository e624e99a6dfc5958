"""The `transform` rule: one channel, from its maps to needlet coefficients at the common beam."""

import numpy as np

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import SPLITS, Dataset
from cmilc_hpc.io.records import RecordWriter
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import observation, sht
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint
from cmilc_hpc.workflow.steps.inputs import observe


def rebeam_simulated(dataset: Dataset, key: str, components: dict[str, Array]) -> dict[str, Array]:
    """Bring a simulated channel to the output beam."""
    beam_ratio = dataset.analysis.beam_ratio(dataset.channels[key], dataset.nside, dataset.analysis.lmax)
    return {component: sht.filtered(alm, beam_ratio) for component, alm in components.items()}


def _from_files(step: Step, record: RecordWriter) -> dict[str, Array]:
    """Read a channel and bring it to the output beam. What `screen` needs goes into `record`."""
    dataset, key = step.dataset, step.job.key
    analysis, channel, hits = dataset.analysis, dataset.channels[key], read_footprint(step)
    components = {}
    for component, source in dataset.maps[key].items():
        try:
            seen = observe(source, channel.band, analysis, hits, noisy=component in ("total", *SPLITS))
        except CmilcError as error:
            raise CmilcError(f"dataset {dataset.name}: channel {channel.name}, {component}: {error}") from None
        alm = sht.filtered(seen.alm, analysis.beam_ratio(channel, source.file.nside, source.limit))
        components[component] = observation.pick(alm, analysis.field)
        record[f"samples/{component}"] = seen.sample
        record[f"holes/{component}"] = seen.holes.ravel()
        if component == "total":
            record["thumbnail"] = sht.resize(alm, min(masks.LOW_ELL_LMAX, analysis.lmax))
    if SPLITS[0] in components:
        first, second = (components.pop(split) for split in SPLITS)
        components |= {"split_mean": (first + second) / 2, "split_difference": (first - second) / 2}
    return components


def run(step: Step) -> None:
    """Write every component's needlet maps, in the scales that the channel serves."""
    dataset, key = step.dataset, step.job.key
    needlets = dataset.analysis.needlets
    with step.write() as record:
        if dataset.sky is None:
            components = _from_files(step, record)
        else:
            with step.read("simulate", step.job.realisation, key) as simulated:
                components = rebeam_simulated(dataset, key, simulated.group("alm"))
        for component, alm in components.items():
            if not np.all(np.isfinite(alm)):
                raise CmilcError(f"dataset {dataset.name}: channel {key}, {component} overflows. Check its unit.")
            for scale in needlets.scales:
                if key in dataset.scale_channels[scale]:
                    record[f"needlets/{component}/{scale}"] = needlets.coefficients(alm, scale)
