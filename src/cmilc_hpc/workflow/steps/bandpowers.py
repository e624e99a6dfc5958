"""The stage that fits a dataset of `bandpowers`."""

from collections import ChainMap
from collections.abc import Iterable
from dataclasses import astuple

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.numbered import fingerprint_of_paths
from cmilc_hpc.io.tables import remove_outputs, write_manifest, write_table
from cmilc_hpc.results import blind
from cmilc_hpc.results.bandpowers import SUMMARY, TABLES, Outcomes, fit_skies, tables_of
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.settings import of_constraints
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import INCOMPLETE, UNFINISHED
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.sizing.sizes import Size
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.stage import Settings, stage

# Measured: reading one sky, and the fit of `robust` for each cubed number of bandpowers.
READ_SECONDS, FIT_SECONDS = 0.1, 1.5e-10
# A rank takes a second or two to start, and so is given at least so many skies.
SKIES_PER_RANK = 20
# The copies of a covariance that are held at once. A file with E modes has 16 times as many elements.
COVARIANCE_COPIES = 6 + 2 * 16


def _settings(planned: PlannedJob) -> Settings:
    dataset = planned.plan.bandpowers[planned.job.dataset]
    fit, channels = dataset.fit_settings, dataset.channels.values()
    variation = planned.plan.variations.get(dataset.name)
    return {
        "name": dataset.name,
        "variation": variation and [variation.grid, *variation.values.items()],
        "files": [*astuple(dataset.files), dataset.fingerprint],
        "realisations": [dataset.numbers[0], dataset.numbers[-1]],
        "methods": [
            [method.name, *([of_constraints(scale, channels) for scale in part.scales] for part in method.parts)]
            for method in dataset.methods.values()
        ],
        "peaks": dataset.peaks,
        "theory": dataset.theory.digest,
        "blind": planned.plan.blind,
        "true_r": dataset.true_r,
        "a_lens": fit.a_lens,
        "lensing": fit.lensing,
        "marginalise_lensing": fit.marginalise_lensing,
    }


def _size(planned: PlannedJob) -> Size:
    dataset = planned.plan.bandpowers[planned.job.dataset]
    count = len(dataset.centres) * len(dataset.channels) * (len(dataset.channels) + 1) / 2
    parts = max(dataset.realisations // SKIES_PER_RANK, 1)
    seconds = dataset.realisations / parts * (READ_SECONDS + FIT_SECONDS * count**3)
    memory_mb = 300 + COVARIANCE_COPIES * 8e-6 * count**2
    return Size(seconds, memory_mb, disk_mb=0.02 * dataset.realisations, start_seconds=0.5, parts=parts)


def _write(store: Store, job: Job, skies: Iterable[tuple[int, Outcomes]], stamp: str) -> None:
    output, tables = store.output(job), tables_of(store.plan.bandpowers[job.dataset], skies)
    written = blind.blinded(tables) if store.plan.blind else tables
    remove_outputs(output)
    for name, columns in TABLES.items():
        write_table(output.with_name(name), columns, written.get(name, []))
    others = [output.with_name(name) for name in TABLES if name != SUMMARY]
    write_manifest(output, stamp, store.provenance(job), others, warnings=[])


def write_unfitted(store: Store, job: Job) -> None:
    """Write the tables with every row failed, for when the job did not finish."""
    dataset = store.plan.bandpowers[job.dataset]
    _write(store, job, ((number, dict.fromkeys(dataset.methods, UNFINISHED)) for number in dataset.numbers), INCOMPLETE)


@stage(
    "{dataset}/summary.csv",
    doing="fitting the bandpowers",
    settings=_settings,
    size=_size,
    of_bandpowers=True,
    uses_mpi=True,
)
def fit_bandpowers(step: Step) -> None:
    """Fit every method to every realisation. The ranks share the realisations out."""
    dataset, comm = step.plan.bandpowers[step.job.dataset], step.comm
    by_rank = comm.collect(dict(fit_skies(dataset, dataset.numbers[comm.rank :: comm.size])))
    if comm.rank:
        return
    if fingerprint_of_paths(dataset.paths) != dataset.fingerprint:
        raise CmilcError("its files have changed since the run began. Run the same command again.")
    outcomes = ChainMap(*by_rank)
    _write(step.store, step.job, ((number, outcomes[number]) for number in dataset.numbers), step.store.stamp(step.job))
