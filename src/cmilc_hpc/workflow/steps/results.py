"""The steps of the rules in results.smk."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.io.tables import read_manifest, remove_outputs, write_manifest
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.results.tables import join_tables, write_tables
from cmilc_hpc.tuning import search
from cmilc_hpc.tuning.score import TrainingSky
from cmilc_hpc.tuning.search import Candidate
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import Realisations


def likelihood(step: Step) -> None:
    """Fit every realisation. Its spectra are looked up by their stamps, as an ensemble's are in its checkpoints."""
    write_tables(step.store, step.job)


def summary(step: Step) -> None:
    """Join the tables."""
    join_tables(step.store, list(map(Path, step.arguments["tables"])))


def report(step: Step) -> None:
    """Replace the figures and the page."""
    from cmilc_hpc.report import page  # No other step pays for importing matplotlib.

    store, output, summary = step.store, step.store.output(step.job), step.path("summary")
    manifest = read_manifest(summary)
    if manifest.get("stamp") != store.stamp(Job("summary")):
        raise CmilcError(f"{summary} has changed. Run the same command again to remake it.")
    remove_outputs(output)
    text, figures = page.build(store, read_summary(summary), manifest["warnings"])
    write_text(output, text)
    write_manifest(output, store.stamp(step.job), store.provenance(step.job), others=figures)


def _training_sky(step: Step, realisation: int) -> TrainingSky:
    dataset = step.dataset

    def from_files(component: str, scale: int) -> Array:
        maps = []
        for key, record in zip(dataset.channels, step.each("needlets"), strict=True):
            with record:
                maps += [record[f"needlets/{component}/{scale}"]] if key in dataset.scale_channels[scale] else []
        return np.array(maps)

    skies = Realisations(step) if dataset.sky or dataset.is_suite else None
    maps = partial(skies.maps.of, skies.get(realisation).channels) if skies else from_files
    scales = step.scales()
    theory = pipeline.masked_theory(dataset, step.masks, dataset.binning, dataset.fit_lmax)["full"]
    return TrainingSky(dataset, scales, maps, theory, dataset.fit_settings.a_lens[0])


def tune(step: Step) -> None:
    """Search from the best of the config's methods. A checkpoint after each scale lets a rerun resume."""
    store, comm = step.store, step.comm
    everyone = store.plan.training_skies()
    skies = [_training_sky(replace(step, job=Job("tune", folder)), n) for folder, n in everyone[comm.rank :: comm.size]]

    def objective(method: Candidate, keep: Candidate) -> float:
        scores = comm.collect([sky.delta_r(method, keep) for sky in skies])
        return math.fsum(score for found in scores for score in found) / len(everyone)

    dataset = store.plan.datasets[everyone[0][0]]
    fixed = [method.scales for method in dataset.methods.values() if method.fixed]
    checkpoint, stamp = store.output(step.job).with_name("checkpoint.h5"), store.stamp(step.job)
    try:
        with Record(checkpoint, stamp) as saved:
            state = saved.details["stages"], stored.read_method(saved)
    except UnusableRecord:
        state = None
    done, method = comm.collect(state)[0] or (0, min(fixed, key=lambda one: objective(one, one)))
    for index, (turn, scale) in list(enumerate(search.stages(dataset.analysis.needlets.peaks)))[done:]:
        method = search.improve_scale(objective, method, scale, turn, [one[scale] for one in fixed])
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
