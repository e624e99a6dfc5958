"""The `foregrounds` rule: what each channel sees of the Galaxy, once for all of a dataset's realisations."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.sky.foregrounds.pysm import pysm_emission
from cmilc_hpc.sky.foregrounds.synthetic import synthetic_emission
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import frames, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint
from cmilc_hpc.workflow.steps.inputs import observe
from cmilc_hpc.workflow.steps.screen import LEVELS_CURE
from cmilc_hpc.workflow.steps.simulate import Telescope

FAINTEST_FOREGROUNDS_UK = 1e-3


def _from_files(dataset: Dataset, warnings: list[str]) -> Iterator[Array]:
    """Yield the user's foreground maps, and check their levels once all have been read."""
    paths, levels = [], []
    for key, channel in dataset.channels.items():
        source = dataset.maps[key]["foregrounds"]
        seen = observe(source, channel.band, dataset.analysis, None, noisy=False)
        paths.append(f"dataset {dataset.name}: {source.file.path} (channel {channel.name})")
        levels.append(screening.level(seen.sample.ravel()))
        if len(seen.holes):
            warnings.append(f"{paths[-1]} has {len(seen.holes)} UNSEEN or NaN pixels. They were filled in.")
        yield seen.alm
    bands = [channel.band for channel in dataset.channels.values()]
    wrong = [index for index, _ in screening.find_wrong_levels(levels, bands)]
    wrong = wrong or [index for index, level in enumerate(levels) if level < FAINTEST_FOREGROUNDS_UK][:1]
    if wrong and dataset.check_levels:
        raise CmilcError(
            "\n".join(f"{paths[n]} has the unlikely level of {levels[n]:.2g} uK_CMB. {LEVELS_CURE}" for n in wrong)
        )


def _full_sky(dataset: Dataset, warnings: list[str]) -> Iterator[Array]:
    """Yield each channel's foregrounds, with no beam: T, or E and B."""
    analysis, galaxy = dataset.analysis, dataset.galaxy
    assert galaxy is not None
    if galaxy.model == "maps":
        yield from _from_files(dataset, warnings)
        return
    polarised = analysis.field != "T"
    if galaxy.model == "pysm":
        emission = pysm_emission(galaxy.presets, dataset.nside, polarised)
    else:
        emission = synthetic_emission(galaxy, dataset.nside, analysis.lmax, polarised)
    rotation = frames.rotation("G", analysis.frame)
    for channel in dataset.channels.values():
        nodes = zip(channel.band.freq_ghz, channel.band.rj_weights(), strict=True)
        maps = sum(weight * emission(freq_ghz) for freq_ghz, weight in nodes)
        alm = Healpix.of(np.asarray(maps, analysis.real)).analyse(np.asarray(maps, analysis.real), analysis.lmax)
        yield alm if rotation is None else sht.rotate(alm, rotation)


def run(step: Step) -> None:
    """Store each channel's foregrounds as it observes them, and the level from which a mask is made."""
    dataset = step.dataset
    telescope = Telescope(dataset, read_footprint(step))
    thumbnails = []
    warnings: list[str] = []
    with step.write() as record:
        for key, alm in zip(dataset.channels, _full_sky(dataset, warnings), strict=True):
            record[f"alm/{key}"] = telescope.see(alm, key)
            thumbnails.append(sht.resize(alm, min(masks.LOW_ELL_LMAX, dataset.analysis.lmax)))
        bands = [channel.band for channel in dataset.channels.values()]
        record["level"] = masks.foreground_level(np.array(thumbnails), bands)
        record["holes"] = np.zeros((0, 3))
        record.details["warnings"] = warnings
