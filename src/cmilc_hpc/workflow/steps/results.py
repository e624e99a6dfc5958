"""The stages of results.smk: the fits of r, the summary and the report."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.records import UnusableRecord
from cmilc_hpc.io.tables import listed_files, read_manifest, remove_outputs, write_manifest
from cmilc_hpc.pipeline.driver import Templates
from cmilc_hpc.pipeline.masks import patch_warnings
from cmilc_hpc.results import released, stored, suite
from cmilc_hpc.results.findings import Findings
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.rows import Rows
from cmilc_hpc.results.settings import of_errors, of_realisations, unless_default
from cmilc_hpc.results.spectra import job_of, read_alm, read_realisation, require_whole
from cmilc_hpc.results.stamps import table
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.results.tables import join_tables, run_files, save_fit, write_tables
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.counts import Counter
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import lensing_templates
from cmilc_hpc.workflow.steps.stage import Settings, stage


def _templates(step: Step, number: int) -> Templates | None:
    """Return what is taken off a realisation's stored maps. An ensemble keeps no tracers, as it does that in memory."""
    traced = Job("trace", step.job.dataset, number)
    if step.plan.is_ensemble(step.dataset) and not step.store.has_stamp(traced):
        return None
    with step.open(traced) as record:
        return stored.read_tracers(record), lensing_templates(step, number)


def completed_results(step: Step, number: int) -> dict[str, Spectra]:
    """Return a realisation's current results, with all that the likelihoods name and that its maps can still give."""
    store, dataset = step.store, step.dataset
    results = read_realisation(store, dataset, number).items()
    alm, templates = partial(read_alm, store, dataset, number), partial(_templates, step, number)
    return dict(step.driver.complete(results, alm, templates, dataset.fit_settings.templates))


def _fit(step: Step, rows: Rows, number: int, results: Mapping[str, Spectra]) -> Iterator[Path]:
    """Add a realisation's rows. If it keeps its maps, save its fits too, and yield their files."""
    store, dataset = step.store, step.dataset
    keeps_maps = step.plan.keeps_maps(dataset, number)
    jobs = {key: Job("recombine", dataset.folder, number, key) for key in dataset.methods if keeps_maps}
    maps = {key: store.map_path(job).relative_to(step.plan.outdir).as_posix() for key, job in jobs.items()}
    for fitted in rows.add(number, results, curves=keeps_maps, maps=maps):
        if keeps_maps:
            yield from save_fit(store, job_of(dataset, number, fitted.key), rows.theory["full"], fitted)


def fit_dataset(step: Step, *, complete: bool) -> None:
    """Write a dataset's tables. Unless they must be `complete`, what has not run is marked as failed."""
    store, dataset, output = step.store, step.dataset, step.store.output(step.job)
    remove_outputs(output)
    with step.read("mask") as record:
        of_fields = (record.within(field.dataset.group).details["warnings"] for field in step.fields.values())
        of_inputs = released.mask_warnings(dict.fromkeys(line for lines in of_fields for line in lines))
        findings = Findings.from_details(record.details)
    masks = {name: field.masks for name, field in step.fields.items()}
    simulations = suite.stored_suite(store, dataset, complete=complete)
    rows = Rows(step.plan.fields[dataset.folder], masks, findings, simulations)
    saved: list[Path] = []
    for number in dataset.numbers:
        results = {}
        with suppress(UnusableRecord):
            results = completed_results(step, number)
        if complete:
            require_whole(dataset, number, results)
        saved += _fit(step, rows, number, results)
    warnings = [*patch_warnings(dataset, step.hits), *rows.warnings(), *suite.mask_warnings(store, dataset, step.masks)]
    warnings += (
        f"results of version 0.1.0 have no `{name}` rows, as they lack what it needs. To compute them afresh, delete "
        f"{output.parent} and run the same command again."
        for name in sorted(rows.left_out)
    )
    write_tables(store, step.job, rows, saved, [*of_inputs, *dataset.named(warnings)], complete=complete)


def _likelihood_settings(planned: PlannedJob) -> Settings:
    plan, dataset, fit = planned.plan, planned.dataset, planned.dataset.fit_settings
    simulations = plan.suite_of(dataset)
    return {
        **of_realisations(plan, dataset, dataset.numbers),
        "name": dataset.name,
        "true_r": dataset.true_r,
        "methods": list(dataset.reported),
        "likelihoods": dataset.likelihoods,
        "a_lens": fit.a_lens,
        "fit_lmax": dataset.fit_lmax,
        "lensing": fit.lensing,
        "marginalise_lensing": fit.marginalise_lensing,
        **unless_default(
            blind=plan.blind,
            stability=dataset.stability,
            errors=of_errors(dataset),
            lensing_template=fit.lensing_template,
            leakage={key: table(channel.leakage) for key, channel in dataset.channels.items() if channel.leakage},
            spectra=[spectrum.array_name(dataset.fields[0]) for spectrum in dataset.named_spectra],
            simulations=simulations
            and {
                "name": simulations.name,
                "true_r": simulations.true_r,
                "lensing": simulations.simulated_lensing,
                **of_realisations(plan, simulations, simulations.numbers),
            },
        ),
    }


@stage("{dataset}/summary.csv", doing="fitting r", settings=_likelihood_settings, size=sizes.Fitted(Counter.likelihood))
def likelihood(step: Step) -> None:
    """Fit every realisation. Its spectra are looked up by their stamps, as an ensemble's are in its checkpoints."""
    fit_dataset(step, complete=True)


def _summary_settings(planned: PlannedJob) -> Settings:
    variation = planned.plan.variations.get(planned.dataset.name)
    return {"files": run_files(planned.plan)} | unless_default(
        variation=variation and [variation.grid, *variation.values.items()]
    )


@stage("summary.csv", doing="joining the tables", settings=_summary_settings, threaded_from_seconds=0)
def summary(step: Step) -> None:
    """Join the tables, and record the inputs."""
    join_tables(step.store, step.inputs("tables"), cores=step.cores)


def _has_pdfs(report: Path) -> bool:
    return any(path.suffix == ".pdf" for path in listed_files(report))


def _report_is_current(store: Store, job: Job) -> bool:
    """The stamp does not cover the PDFs, so that a run which does not ask for them leaves current ones alone."""
    return store.has_stamp(job) and (_has_pdfs(store.output(job)) or not store.plan.outputs.pdf_figures)


@stage(
    "report.html",
    doing="drawing the report",
    settings=lambda planned: {"notes": planned.plan.notes},
    is_current=_report_is_current,
    size=sizes.of_report,
    threaded_from_seconds=0,
)
def report(step: Step) -> None:
    """Replace the figures and the page."""
    from cmilc_hpc.report import page  # No other step pays for importing matplotlib.

    store, output, (joined,) = step.store, step.store.output(step.job), step.inputs("summary")
    joined_table = store.output(joined)
    if not store.has_stamp(joined):
        raise CmilcError(f"{joined_table} has changed. Run the same command again to remake it.")
    if _has_pdfs(output) and not store.plan.outputs.pdf_figures:
        removed = "the last report's PDFs are removed with it. The target `figures` makes new ones."
        step.log.write("warning", removed, echo=True)
    remove_outputs(output)
    warnings = read_manifest(joined_table)["warnings"]
    text, figures = page.build(store, read_summary(joined_table), warnings, step.cores)
    write_text(output, text)
    write_manifest(output, store.stamp(step.job), store.provenance(step.job), others=figures)
