"""The steps of an ensemble: a batch of realisations, each run from start to end by one rank, in memory."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common import DISPLAY_VARIABLE, CmilcError
from cmilc_hpc.io.records import Record
from cmilc_hpc.pipeline import Spectrometer, Transforms
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods, read_realisation, save_map, write_spectra
from cmilc_hpc.results.summary import BAD_FILES
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.templates import Subtraction
from cmilc_hpc.sphere import sht
from cmilc_hpc.workflow.cluster.attempts import is_lasting
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import Realisations
from cmilc_hpc.workflow.steps.suites import require_unchanged

MOST_LINES = 3


class FieldPipeline:
    """Runs one field of whole realisations through the stages that the other rules run one at a time."""

    def __init__(self, step: Step) -> None:
        self.step, self.realisations = step, Realisations(step)
        self.scales = step.scales()
        self.spectrometer = Spectrometer(step.dataset, step.masks.estimators)
        self.bands = BroadBands(
            step.dataset.binning, step.dataset.analysis.output_beam(), step.masks.estimators["full"].master
        )

    def measure(self, realisation: int, methods: Sequence[str], transforms: Transforms | None) -> Iterator[Spectra]:
        """Yield each method's results."""
        step, dataset = self.step, self.step.dataset
        require_unchanged(dataset, realisation)
        try:
            sky = self.realisations.get(realisation, transforms)
            # With a known CMB the cleaned noise follows from the rest, so the noise is neither held nor cleaned.
            needed = tuple(name for name in dataset.components if name != "noise" or sky.cmb is None)
            channels = sky.channels
            channels.update({key: {name: held[name] for name in needed} for key, held in channels.items()})
            maps = partial(self.realisations.maps.of, channels)
            solved = pipeline.solve_all(replace(dataset, components=needed), self.scales, methods, maps, step.weights)
        except CmilcError as error:
            if not (dataset.is_suite and is_lasting(error)):
                raise
            # A fault of its own files is this realisation's result, until they change.
            step.log.write("failed", f"realisation {realisation}: {error}")
            yield from [Spectra(error=BAD_FILES + " ".join(str(error).splitlines()[:MOST_LINES]))] * len(methods)
            return
        if dataset.is_traced:
            own = dataset.analysis.own
            tracers = pipeline.trace(
                dataset, step.masks, dataset.binning, lambda key, half, lmax: sht.resize(own(channels[key][half]), lmax)
            )
            subtraction = Subtraction(step.masks, self.bands, tracers, sky.templates)
        channels.clear()
        cmb = None if sky.cmb is None else self.spectrometer.known(sky.cmb)
        for key, parts in solved.items():
            spectra = self.spectrometer.measure(parts, cmb)
            if dataset.is_traced and dataset.methods[key].keeps_cmb and not spectra.error:
                spectra = subtraction.measure(spectra, *(spectra.arrays[f"alm/{half}"] for half in dataset.halves))
            yield replace(spectra, notes=sky.notes)


class Pipeline:
    """Runs all the fields of a realisation, and stores them."""

    def __init__(self, step: Step) -> None:
        self.step, self.fields = step, list(map(FieldPipeline, step.views))

    def _measure(self, realisation: int, methods: Sequence[str]) -> Iterator[tuple[str, Spectra]]:
        transforms = self.step.transforms()
        fields = (field.measure(realisation, methods, transforms) for field in self.fields)
        return zip(methods, map(self.step.joined, zip(*fields, strict=True)), strict=True)

    def complete(self, realisation: int) -> None:
        """Run and store the methods that a realisation still lacks."""
        store, dataset = self.step.store, self.step.dataset
        done = finished_methods(store, dataset, realisation)
        measured = self._measure(realisation, [key for key in self.step.arguments["methods"] if key not in done])
        job = partial(Job, "recombine", dataset.folder, realisation)
        if store.plan.keeps_maps(dataset, realisation):
            for key, spectra in measured:
                save_map(store, job(key), store.map_path(job(key)), spectra, self.step.all_hits)
                write_spectra(store, store.output(job(key)), {job(key): spectra})
            return
        results = read_realisation(store, dataset, realisation)
        results |= {key: spectra.without_alm() for key, spectra in measured}
        write_spectra(
            store, store.ensemble_path(dataset.folder, realisation), {job(key): one for key, one in results.items()}
        )


def ensemble(step: Step) -> None:
    """Finish the batch's realisations. One that fails does not stop the others."""
    store, dataset, comm = step.store, step.dataset, step.comm
    batch = list(map(int, step.arguments["realisations"]))
    unfinished = [
        n for n in batch if comm.rank == 0 and len(finished_methods(store, dataset, n)) < len(dataset.methods)
    ]
    mine = comm.collect(unfinished)[0][comm.rank :: comm.size]
    faults = []
    if mine:
        worker = Pipeline(step)
        for realisation in mine:
            try:
                worker.complete(realisation)
                step.log.write(
                    "done", f"{dataset.name}, realisation {realisation}", echo=DISPLAY_VARIABLE not in os.environ
                )
            except Exception as error:
                faults.append(f"realisation {realisation}: {step.log.explain(error)}")
    faults = [fault for found in comm.collect(faults) for fault in found]
    if comm.rank == 0:
        if faults:
            raise CmilcError("\n".join(faults))
        with step.write() as record:
            record["realisations"] = np.array(batch)


def ensemble_map(step: Step) -> None:
    """Write the map, under the stamp of its coefficients."""
    job = replace(step.job, rule="recombine")
    with Record(step.store.output(job)) as record:
        details = record.details[job.key]
        spectra = Spectra({} if details["error"] else record.group(job.key), error=details["error"])
    save_map(step.store, job, step.path("out"), spectra, step.all_hits, details["stamp"])
