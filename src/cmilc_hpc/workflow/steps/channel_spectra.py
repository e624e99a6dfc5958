"""The stage that writes the channels' cross-spectra, for BBPower or for a dataset of `bandpowers`."""

from dataclasses import replace
from pathlib import Path

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.channel_sacc import band_table, write_channel_sacc
from cmilc_hpc.io.tables import remove_outputs, write_manifest, write_table
from cmilc_hpc.pipeline.channel_spectra import common_bins, covariance_mb, measure_channels
from cmilc_hpc.pipeline.inputs import sources_of
from cmilc_hpc.pipeline.setup import Components
from cmilc_hpc.pipeline.simulated import observe_galaxy, simulate
from cmilc_hpc.pipeline.sources import take_off
from cmilc_hpc.results.settings import of_realisations
from cmilc_hpc.workflow.edges import PlannedJob, made_by
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.stage import Settings, stage
from cmilc_hpc.workflow.steps.user_files import channel_inputs, file_noise

# What each file holds, under the name that BBPower gives it.
FILES = {"signal": "cells_coadded.fits", "noise": "cells_noise.fits", "fiducial": "cells_fiducial.fits"}
# Measured: the copies of the covariance while it is written, and the time for each MB of it.
COVARIANCE_COPIES, SECONDS_PER_MB = 5, 0.03


def _numbers(planned: PlannedJob) -> list[int]:
    return [number for number in planned.dataset.numbers if planned.plan.keeps_maps(planned.dataset, number)]


def _settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    bins, reach = common_bins(dataset, dataset.fit_lmax)
    settings = {"bins": bins.tolist(), "reach": reach, "lensing": dataset.fit_settings.lensing}
    return settings | of_realisations(planned.plan, dataset, dataset.numbers)


def _size(planned: PlannedJob) -> sizes.Size:
    """E and B together cost about twice a realisation of B."""
    sky, megabytes = sizes.of_realisation(planned), covariance_mb(planned.dataset, planned.dataset.fit_lmax)
    galaxy = sizes.of_foregrounds(planned) if planned.dataset.sky else sizes.small(planned)
    seconds = galaxy.seconds + len(_numbers(planned)) * (2 * sky.seconds + SECONDS_PER_MB * megabytes)
    memory_mb = max(galaxy.own_mb, 2 * sky.own_mb + COVARIANCE_COPIES * megabytes)
    return sizes.Size(seconds, memory_mb, disk_mb=len(_numbers(planned)) * megabytes)


class _Skies:
    """Gives a realisation's channels with both E and B, which the other stages do not keep."""

    def __init__(self, step: Step) -> None:
        dataset, self._step = step.dataset, step
        self.dataset: Dataset = replace(dataset, analysis=replace(dataset.analysis, both=True), methods={}, robust=None)
        if dataset.galaxy:
            self._telescope = step.telescope.analysing(self.dataset.analysis)
            inputs = [channel_inputs(dataset, key) for key in dataset.channels]
            given = ((origins["foregrounds"], read("foregrounds")) for origins, read in inputs)
            self._foregrounds, _ = observe_galaxy(self.dataset, self._telescope, dataset.galaxy, given)

    def channels(self, number: int) -> dict[str, Components]:
        suites.require_unchanged(self.dataset, number)
        files, hits = suites.realisation_of(self.dataset, number), self._step.hits
        if files.sky:
            return dict(simulate(files, self._telescope, self._foregrounds, number, file_noise(files, hits)).channels)
        channels, samples = suites.read_channels(files, {}, hits)
        with self._step.read("screened") as record:
            if "sources" in record:
                take_off(files, sources_of(files, list(map(files.origins, files.channels)), samples, hits), channels)
        return channels


@stage(
    "{dataset}/channel_spectra.csv",
    doing="measuring the channels' spectra",
    wanted=lambda dataset: dataset.channel_spectra,
    settings=_settings,
    also=[made_by("transform")],
    size=_size,
    threaded_from_seconds=2,
)
def channel_spectra(step: Step) -> None:
    """Write three SACC files for each realisation that keeps its maps, and a table that lists them."""
    output, skies, provenance = step.store.output(step.job), _Skies(step), step.store.provenance(step.job)
    dataset, names = skies.dataset, sorted(step.dataset.channels)
    bandpasses = {key: band_table(dataset.channels[key].band) for key in names}
    remove_outputs(output)
    rows = []
    for number in _numbers(step):
        channels, fitting = skies.channels(number), (dataset.fit_lmax, dataset.fit_settings.lensing)
        measured = measure_channels(dataset, [channels[key] for key in names], step.masks.estimators["full"], *fitting)
        rows.append({"realisation": number} | {part: f"{output.stem}/{number:04d}/{FILES[part]}" for part in FILES})
        for part in FILES:
            write_channel_sacc(
                output.parent / str(rows[-1][part]),
                bandpasses,
                fields="eb",
                centres=measured.centres,
                windows=measured.windows[None],
                values=getattr(measured, part),
                covariance=measured.covariance if part == "signal" else None,
                provenance=provenance,
            )
    write_table(output, ["realisation", *FILES], rows)
    files: list[Path] = [output.parent / str(row[part]) for row in rows for part in FILES]
    write_manifest(output, step.store.stamp(step.job), provenance, files, warnings=[])
