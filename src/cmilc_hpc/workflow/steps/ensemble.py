"""The stages of an ensemble: a batch of realisations, each run from start to end by one rank, in memory."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc.common import DISPLAY_VARIABLE, CmilcError, is_lasting
from cmilc_hpc.io.records import Record
from cmilc_hpc.pipeline.inputs import shared_transforms
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.settings import of_realisations, unless_default
from cmilc_hpc.results.spectra import (
    finished_methods,
    is_finished,
    job_of,
    read_realisation,
    read_spectra,
    save_map,
    write_spectra,
)
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import BAD_FILES
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.edges import PlannedJob, made_by
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.counts import Counter
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import Realisations
from cmilc_hpc.workflow.steps.stage import Settings, stage
from cmilc_hpc.workflow.steps.suites import require_unchanged

# The lines of a fault that go into the note of every row of its realisation.
MOST_LINES = 3


def _measure(
    step: Step, skies: Mapping[str, Realisations], number: int, methods: Sequence[str]
) -> Iterable[tuple[str, Spectra]]:
    """Return each method's result. A fault of the realisation's own files is its result, until they change."""
    require_unchanged(step.dataset, number)
    transforms = shared_transforms(step.fields)
    try:
        cleaned = step.driver.clean(lambda field: skies[field].get(number, transforms), methods)
    except CmilcError as error:
        if not (step.dataset.is_suite and is_lasting(error)):
            raise
        step.log.write("failed", f"realisation {number}: {error}")
        failed = Spectra(error=BAD_FILES + " ".join(str(error).splitlines()[:MOST_LINES]))
        return [(key, failed) for key in methods]
    return step.driver.measure(cleaned, methods)


def finish(step: Step, skies: Mapping[str, Realisations], number: int) -> None:
    """Run and store the methods that a realisation still lacks. `skies` is by field."""
    store, dataset = step.store, step.dataset
    finished = finished_methods(store, dataset, number)
    measured = _measure(step, skies, number, [key for key in dataset.reported if key not in finished])
    job = partial(job_of, dataset, number)
    if store.plan.keeps_maps(dataset, number):
        for key, spectra in measured:
            if key in dataset.methods:
                save_map(store, job(key), spectra, step.hits_by_field)
            write_spectra(store, store.output(job(key)), {job(key): spectra})
    else:
        results = read_realisation(store, dataset, number) | {key: spectra.without_maps() for key, spectra in measured}
        together = store.ensemble_path(dataset.folder, number)
        write_spectra(store, together, {job(key): spectra for key, spectra in results.items()})


def _settings(planned: PlannedJob) -> Settings:
    levels = sorted(planned.dataset.simulated_templates.values())
    return of_realisations(planned.plan, planned.dataset, planned.batch) | unless_default(lensing_templates=levels)


def _is_current(store: Store, job: Job) -> bool:
    planned = PlannedJob(store.plan, job)
    return store.has_stamp(job) and all(is_finished(store, planned.dataset, number) for number in planned.batch)


@stage(
    "{dataset}/ensemble/batch_{batch}.h5",
    doing="running the realisations",
    settings=_settings,
    also=[made_by("recombine", "robust")],
    is_current=_is_current,
    size=sizes.of_ensemble,
    uses_mpi=True,
)
def ensemble(step: Step) -> None:
    """Finish the batch's realisations. One that fails does not stop the others."""
    dataset, comm = step.dataset, step.comm
    unfinished = [number for number in step.batch if comm.rank == 0 and not is_finished(step.store, dataset, number)]
    numbers = comm.collect(unfinished)[0][comm.rank :: comm.size]
    skies, faults = {name: Realisations(field) for name, field in step.fields.items() if numbers}, []
    for number in numbers:
        try:
            finish(step, skies, number)
            step.log.write("done", f"{dataset.name}, realisation {number}", echo=DISPLAY_VARIABLE not in os.environ)
        except Exception as error:
            faults.append(f"realisation {number}: {step.log.explain(error)}")
    faults = [fault for of_rank in comm.collect(faults) for fault in of_rank]
    if comm.rank == 0:
        if faults:
            raise CmilcError("\n".join(faults))
        with step.write() as record:
            record["realisations"] = np.array(step.batch)


@stage(
    "{dataset}/{realisation}/maps/{method}.fits",
    doing="writing a map",
    is_current=lambda store, job: True,  # `ensemble` answers for its maps.
    size=sizes.Fitted(Counter.recombine),
    group="finish",
)
def ensemble_map(step: Step) -> None:
    """Write the map again, under the stamp of its coefficients."""
    job = replace(step.job, rule="recombine")
    with Record(step.store.output(job)) as record:
        spectra, stamp = read_spectra(record, step.dataset, job.key, with_alm=True), record.details[job.key]["stamp"]
    save_map(step.store, job, spectra, step.hits_by_field, stamp)
