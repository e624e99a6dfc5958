"""The stages of cleaning.smk that take one sky from its needlet maps to each method's map and spectra."""

from contextlib import nullcontext

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.io.records import RecordWriter
from cmilc_hpc.pipeline.local_pivots import Moved
from cmilc_hpc.pipeline.setup import POLARISATION, Components
from cmilc_hpc.results import stored
from cmilc_hpc.results.settings import of_constraints, of_errors, of_pivots, of_source, unless_default
from cmilc_hpc.results.spectra import is_measured, save_map, write_spectra
from cmilc_hpc.results.stamps import Section
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.spectra.robust import BUMP_LMAX
from cmilc_hpc.workflow.edges import PlannedJob, made_by, weights_from
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.counts import Counter
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.realisations import lensing_templates
from cmilc_hpc.workflow.steps.stage import Settings, stage


def read_polarisation(step: Step) -> dict[str, Components]:
    """Return the `POLARISATION` of one field's channels."""
    with step.read_channels() as channels:
        groups = {key: record.group(POLARISATION) for key, record in channels.items()}
    return {key: {POLARISATION + name: alm for name, alm in group.items()} for key, group in groups.items()}


@stage(
    "{dataset}/{realisation}/local_pivots.h5",
    doing="fitting the local pivots",
    wanted=lambda dataset: dataset.local_pivots,
    settings=lambda planned: {
        "pivots": list(map(of_pivots, planned.dataset.local_pivots)),
        "lmax": planned.dataset.pivots_lmax,
    },
    size=sizes.of_local_pivots,
    is_temporary=True,
)
def local_pivots(step: Step) -> None:
    """Store what moves each channel's foregrounds to the common pivots."""
    with step.write() as output:
        for name, field in step.fields.items():
            channels = read_polarisation(field) if field.dataset.local_pivots else {}
            moved = step.driver.move(name, channels, field.dataset.solved)
            stored.write_moved(output.within(field.dataset.group), list(moved.values()))


def _moved(step: Step) -> dict[Pivots, Moved]:
    if not step.inputs("local_pivots"):
        return {}
    with step.read("local_pivots") as record:
        return dict(zip(step.dataset.local_pivots, stored.read_moved(record), strict=True))


def _solve_settings(planned: PlannedJob) -> Settings:
    dataset, scale = planned.dataset, int(planned.job.key)
    channels = dataset.channels.values()
    return {
        "methods": {key: of_constraints(method.scales[scale], channels) for key, method in dataset.solved.items()},
        **unless_default(
            keeps_weights=dataset.keeps_weights,
            probed=dataset.is_probed and not (dataset.split_weights or dataset.keeps_weights),
            tracers={name: of_source(source) for name, source in dataset.tracers.items()},
        ),
    }


def _solve_field(step: Step, name: str, comm: Communicator, record: RecordWriter | None) -> None:
    dataset, scale = step.fields[name].dataset, int(step.job.key)
    keys, nphi = dataset.scale_channels[scale], dataset.analysis.needlets.grid(scale).nphi
    with step.fields[name].read_channels() as channels:

        def read(component: str, rings: slice) -> Array:
            maps = np.empty((len(keys), rings.stop - rings.start, nphi), dataset.analysis.real)
            for row, key in zip(maps, keys, strict=True):
                row[:] = channels[key].rows(f"needlets/{component}/{scale}", rings)
            return maps

        for key, cleaned in step.driver.solve(name, scale, dataset.solved, read, comm, _moved(step.fields[name])):
            if record is not None:
                step.log.write("failed", cleaned.error and f"{dataset.solved[key].name}: {cleaned.error}")
                stored.write_cleaned(record, key, cleaned, with_weights=dataset.keeps_weights)


@stage(
    "{dataset}/{realisation}/scales/{scale}.h5",
    doing="finding the weights",
    settings=_solve_settings,
    size=sizes.Fitted(Counter.solve),
    is_temporary=True,
    uses_mpi=True,
)
def solve(step: Step) -> None:
    """Clean the scale with every method. Rank 0 writes each result as it is summed, and keeps none."""
    grid = step.dataset.analysis.needlets.grid(int(step.job.key))
    # Ranks beyond one per pair of rings would have nothing to do.
    if (comm := step.comm.first((len(grid.theta) + 1) // 2)) is None:
        return
    with step.write() if comm.rank == 0 else nullcontext() as output:
        for name, field in step.fields.items():
            _solve_field(step, name, comm, output and output.within(field.dataset.group))


@stage("{dataset}/weights.h5", doing="keeping the weights", wanted=lambda dataset: dataset.keeps_weights)
def weights(step: Step) -> None:
    """Gather every method's weights from the scales."""
    with step.write() as output:
        for field, record in step.each_field(output):
            with field.read_all("scales") as scales:
                for scale, solved in scales.items():
                    for key in field.dataset.solved:
                        cleaned = stored.read_cleaned(solved, key, skip=("alm/", "responses", "pivots/"))
                        stored.write_cleaned(record, f"{key}/{scale}", cleaned, with_weights=True)
            record.details["channels"] = field.dataset.scale_channels


def _recombine_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset

    def of_method(method: Method) -> Settings:
        scales = [of_constraints(scale, dataset.channels.values()) for scale in method.scales]
        return {"name": method.name, "scales": scales}

    def of_tracer(method: Method) -> Settings | None:
        return of_source(dataset.tracers.get(method.tracer or ""))

    method = dataset.methods[planned.job.key]
    # An ensemble stores its spectra with the maps of any methods that a likelihood names.
    named = dataset.crossed_methods if planned.plan.is_ensemble(dataset) else []
    others = [*method.cross, *(part for key in named for part in dataset.methods[key].parts)]
    return {
        "method": of_method(method),
        **unless_default(
            probed=dataset.is_probed and not dataset.split_weights,
            stokes=dataset.stokes,
            tracer=of_tracer(method),
            weights_from=dataset.weights_from and dataset.weights_from.folder,
            suite=dataset.reads_suite and [dataset.check_levels, of_source(dataset.lensing_template)],
            crossed=[[of_method(other), of_tracer(other)] for other in others],
        ),
    }


def _is_of_another_realisation(planned: PlannedJob, section: Section) -> bool:
    """A realisation of a suite does not depend on the one that was screened, unless the mask follows its level."""
    dataset = planned.dataset
    has_own_level = dataset.weights_from is None and dataset.level_rule == "screen"
    return (section.rule, section.dataset) == ("screen", dataset.folder) and dataset.reads_suite and not has_own_level


def _has_no_bearing(planned: PlannedJob, section: Section) -> bool:
    """A method's result does not depend on the others that were solved with it, nor on a level that no mask follows."""
    dataset = planned.dataset
    follows_level = not dataset.masks or dataset.fsky or dataset.further_masks
    is_unused = section.rule == "screen" and dataset.reads_suite and not follows_level
    return (
        section.rule in ("local_pivots", "solve", "weights")
        or (is_unused and section.dataset == dataset.folder)
        or _is_of_another_realisation(planned, section)
    )


@stage(
    "{dataset}/{realisation}/spectra/{method}.h5",
    doing="measuring the spectra",
    settings=_recombine_settings,
    also=[made_by("transform"), made_by("recombine", dataset=weights_from)],
    ignores=_has_no_bearing,
    is_current=is_measured,
    size=sizes.Fitted(Counter.recombine),
    group="finish",
)
def recombine(step: Step) -> None:
    """Write the method's map, then its spectra."""
    job, store = step.job, step.store

    def scales(field: str, part: str) -> list[Cleaned]:
        with step.fields[field].read_all("scales") as solved:
            return [stored.read_cleaned(record, part) for record in solved.values()]

    spectra = step.driver.recombine(job.key, scales)
    save_map(store, job, spectra, step.hits_by_field)
    write_spectra(store, store.output(job), {job: spectra})


def _robust_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    assert dataset.robust is not None
    return {
        "pivots": of_pivots(dataset.robust.scales[0].pivots),
        "lmax": dataset.pivots_lmax,
        "bump_lmax": BUMP_LMAX,
        "name": dataset.robust.name,
        "stability": dataset.stability,
        "errors": of_errors(dataset),
        "lensing_templates": sorted(dataset.simulated_templates.values()),
        "suite": dataset.reads_suite and [dataset.check_levels, of_source(dataset.lensing_template)],
    }


@stage(
    "{dataset}/{realisation}/robust.h5",
    doing="measuring the result",
    wanted=lambda dataset: dataset.robust,
    settings=_robust_settings,
    ignores=_is_of_another_realisation,
    is_current=is_measured,
    size=sizes.of_robust,
    group="finish",
)
def robust(step: Step) -> None:
    """Write the bandpowers of the method `robust`, and its local pivots."""
    spectra = step.driver.robust(read_polarisation(step), lensing_templates(step, step.job.realisation or 0))
    write_spectra(step.store, step.store.output(step.job), {step.job: spectra})
