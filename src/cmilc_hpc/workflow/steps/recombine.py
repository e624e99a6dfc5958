"""The rule `recombine`: one method's scales, added up into a map and its bandpowers."""

import json

from cmilc_hpc import __version__, pipeline
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.maps import write_map
from cmilc_hpc.pipeline import Spectrometer
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import write_spectra
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.steps.context import Step


def save_map(step: Step, job: Job, spectra: Spectra) -> None:
    """Write the FITS map of a `recombine` job. A method that failed has none."""
    graph, dataset, analysis = step.graph, step.dataset, step.dataset.analysis
    graph.map_path(job).unlink(missing_ok=True)
    if spectra.error:
        return
    components = dataset.components if graph.plan.outputs.residual_maps else ("total",)
    maps = pipeline.cleaned_maps(dataset, [spectra.arrays[f"alm/{name}"] for name in components], step.hits)
    cards: dict[str, str | int | float] = {
        "CREATOR": f"cmilc-hpc {__version__}",
        "METHOD": dataset.methods[job.key].name,
        "FWHM": analysis.fwhm_arcmin,
        "LMAX": analysis.lmax,
        "STAMP": graph.stamp(job),
        "PROVENAN": json.dumps(graph.provenance(job)),
    }
    names = [analysis.field, *(name.upper() for name in components[1:])]
    with atomic(graph.map_path(job)) as temporary:
        write_map(temporary, maps, names=names, unit="uK_CMB", frame=analysis.frame, cards=cards)


def run(step: Step) -> None:
    """Write the method's map, then its spectra."""
    parts = []
    for scale in step.dataset.analysis.needlets.scales:
        with step.read("solve", step.job.realisation, str(scale)) as record:
            parts.append(stored.read_cleaned(record, step.job.key))
    spectra = Spectrometer(step.dataset, step.masks.estimators).measure(parts, with_alm=True)
    save_map(step, step.job, spectra)
    write_spectra(step.graph, step.graph.output(step.job), {step.job: spectra})
