"""The stage of `cmilc tune`: the search for the method of lowest delta_r."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.settings import of_suite_files
from cmilc_hpc.tuning import search
from cmilc_hpc.tuning.score import TrainingSky
from cmilc_hpc.tuning.search import Candidate
from cmilc_hpc.workflow.edges import PlannedJob, made_by
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import Realisations
from cmilc_hpc.workflow.steps.stage import Settings, stage


def _stored_needlets(step: Step, component: str, scale: int) -> Array:
    with step.read_channels() as channels:
        return np.array([channels[key][f"needlets/{component}/{scale}"] for key in step.dataset.scale_channels[scale]])


def _training_sky(step: Step, number: int) -> TrainingSky:
    dataset = step.dataset
    if step.inputs("needlets"):
        maps = partial(_stored_needlets, step)
    else:
        maps = partial(step.driver.needlet_maps, dataset.analysis.field, Realisations(step).get(number))
    theory = masked_theory(dataset, step.masks, dataset.fit_lmax)["full"]
    return TrainingSky(dataset, step.scales, maps, theory, dataset.fit_settings.a_lens[0])


def _settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    numbers = [number for folder, number in planned.plan.training_skies() if folder == dataset.folder]
    return {
        "realisations": numbers,
        **of_suite_files(dataset, numbers),
        "methods": list(dataset.methods),
        "a_lens": dataset.fit_settings.a_lens[0],
        "fit_lmax": dataset.fit_lmax,
    }


@stage(
    "tuned.h5",
    doing="searching for a method",
    settings=_settings,
    also=[made_by("recombine")],
    size=sizes.of_tune,
    uses_mpi=True,
)
def tune(step: Step) -> None:
    """Search from the best of the config's methods. A checkpoint after each scale lets a rerun resume."""
    store, comm, training = step.store, step.comm, step.plan.training_skies()
    skies = [
        _training_sky(replace(step, job=Job("tune", folder)), number)
        for folder, number in training[comm.rank :: comm.size]
    ]

    def objective(method: Candidate, keep: Candidate) -> float:
        scores = comm.collect([sky.delta_r(method, keep) for sky in skies])
        return math.fsum(score for of_rank in scores for score in of_rank) / len(training)

    dataset = step.plan.datasets[training[0][0]]
    fixed = [method.scales for method in dataset.methods.values() if method.fixed]
    checkpoint, stamp = store.output(step.job).with_name("checkpoint.h5"), store.stamp(step.job)
    try:
        with Record(checkpoint, stamp) as saved:
            state = saved.details["stages"], stored.read_method(saved)
    except UnusableRecord:
        state = None
    done, method = comm.collect(state)[0] or (0, min(fixed, key=lambda start: objective(start, start)))
    for index, (turn, scale) in list(enumerate(search.stages(dataset.analysis.needlets.peaks)))[done:]:
        method = search.improve_scale(objective, method, scale, turn, [start[scale] for start in fixed])
        score = objective(method, method)
        if comm.rank == 0:
            step.log.write("done", f"pass {turn + 1} of {search.PASSES}, scale {scale}: score {score:.4g}", echo=True)
            with writing(checkpoint, stamp, store.provenance(step.job)) as record:
                record.details["stages"] = index + 1
                stored.write_method(record, method)
    if comm.rank == 0:
        with step.write() as record:
            stored.write_method(record, method)
        checkpoint.unlink(missing_ok=True)
