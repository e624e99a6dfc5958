# The plan of the run, and the functions from a job's wildcards to its inputs, parameters and resources.

import re
import time
from pathlib import Path

from cmilc_hpc import CmilcError
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods
from cmilc_hpc.results.tables import dataset_files
from cmilc_hpc.workflow import paths
from cmilc_hpc.workflow.run import Run, plain_errors
from cmilc_hpc.workflow.sizing import sizes

RUN = Run(config, lambda: workflow.cores)
PLAN, OUTDIR = RUN.plan, RUN.outdir
ENSEMBLES = [name for name, dataset in PLAN.datasets.items() if PLAN.is_ensemble(dataset)]
TRAINING = [PLAN.datasets[name] for name in dict(PLAN.training_skies())]


wildcard_constraints:
    dataset="|".join(map(re.escape, PLAN.datasets)),
    realisation=r"\d+",
    channel="[^/]+",
    scale=r"\d+",
    method="[^/]+",
    batch=r"\d+",


# What a job's dataset is like.


def dataset(w):
    return PLAN.datasets[w.dataset]


def is_simulated(w):
    return dataset(w).sky is not None


def is_from_files(w):
    return dataset(w).sky is None


def reads_suite(w):
    return dataset(w).reads_suite


def borrows(w):
    return dataset(w).lender is not None


def lender(w):
    return dataset(w).lender.folder


def is_single(w):
    return w.dataset not in ENSEMBLES


def has_footprint(w):
    return dataset(w).has_footprint


def channels(w):
    return list(dataset(w).channels)


def channels_of_scale(w):
    return dataset(w).channels_in(int(w.scale))


def scales(w):
    return dataset(w).analysis.needlets.scales


def scales_of_channel(w):
    return [scale for scale in scales(w) if w.channel in dataset(w).channels_in(scale)]


def methods(w):
    return list(dataset(w).methods)


def realisations(w):
    return [f"{number:04d}" for number in dataset(w).numbers]


def first_realisation(w):
    return realisations(w)[0]


def batches(w):
    return range(len(PLAN.batches(dataset(w))))


def batch_of_realisation(w):
    return dataset(w).numbers.index(int(w.realisation)) // PLAN.parallelism.batch


def realisations_of_batch(w):
    return list(PLAN.batches(dataset(w))[int(w.batch)])


# Inputs.


def files(pattern, when=lambda w: True, **over):
    """Name the outputs of another rule, `when` the job needs them. `over` gives the wildcards that the job lacks."""

    def of_job(w):
        values = {name: value(w) if callable(value) else value for name, value in over.items()} if when(w) else None
        return [] if values is None else expand(str(pattern), **dict(w.items()) | values)

    return of_job


def unless_finished(inputs):
    """Keep a finished method from being recombined again, when the scales are solved again for other methods."""
    return lambda w: ancient(inputs(w)) if RUN.may_rest(Job.of("recombine", w)) else inputs(w)


def if_stale(rule):
    """Name a file that each run writes afresh. Its time counts only if the job's output has the wrong stamp."""

    def marker(w):
        if RUN.options.within_job:
            return []
        path, stale = RUN.marker(Job.of(rule, w))
        return path if stale else ancient(path)

    return marker


def users(sources):
    """Name the user's own files, given the dataset of each field. The stamp holds their size and time."""

    def of_job(w):
        # A suite's own files are left out, or the lack of one would stop its other realisations.
        named = (source for view in dataset(w).views for source in sources(view, w) if source and not source.place)
        found = dict.fromkeys(Path(file.path) for source in named for file in source.file.files)
        # Snakemake fails a job whose output is older than an input, as it is if the input's clock was ahead.
        return [ancient(paths.plain(path)) for path in found if path.exists() and path.stat().st_mtime < time.time()]

    return of_job


def foregrounds_level(w):
    """Name the file that has the brightness of the foregrounds, which a mask follows: the lender's, if there is one."""
    source = dataset(w).lender or dataset(w)
    return expand(str(getattr(rules, source.level_rule).output[0]), dataset=source.folder)


def results_of_suite(w):
    """Name the mask and the spectra of the simulations that a dataset is fitted against."""
    if (suite := PLAN.suite_of(dataset(w))) is None:
        return []
    if PLAN.is_ensemble(suite):
        jobs = [Job("ensemble", suite.folder, None, str(batch)) for batch in range(len(PLAN.batches(suite)))]
        pattern = rules.ensemble.output.batch
    else:
        jobs = [Job("recombine", suite.folder, number, key) for number in suite.numbers for key in suite.methods]
        pattern = rules.recombine.output.spectra
    return [*expand(str(rules.mask.output.mask), dataset=suite.folder), *(job.fill(str(pattern)) for job in jobs)]


def training_needlets(w):
    pattern, datasets = str(rules.transform.output.needlets), [one for one in TRAINING if not (one.sky or one.is_suite)]
    return [
        path
        for one in datasets
        for path in expand(pattern, dataset=one.folder, realisation=f"{one.numbers[0]:04d}", channel=one.channels)
    ]


def finished_ensemble_maps(w):
    """Name the maps that the ensembles have written so far, so that `--delete-all-output` and `--summary` see them."""
    jobs = [
        Job("recombine", name, number, method)
        for name in ENSEMBLES
        for number in PLAN.datasets[name].numbers[: PLAN.outputs.ensemble_maps]
        for method in finished_methods(RUN.store, PLAN.datasets[name], number)
    ]
    return [job.fill(rules.ensemble_map.output.map) for job in jobs if RUN.store.map_path(job).exists()]


# Outputs.


def refuse_prefix(summary):
    """Stop if a parent workflow has moved the outputs, as the stamps are looked for in the outdir."""
    with plain_errors():
        if summary != f"{OUTDIR}/summary.csv":
            raise CmilcError("the module's outputs cannot take a `prefix`. Set `outdir` in its config instead.")


def until_used(path):
    """Mark a needlet file, which `outputs.keep_needlets: false` deletes once its readers have run."""
    return path if PLAN.outputs.keep_needlets else temp(path)


def folder(pattern, table):
    """Declare a folder, unless the user keeps files of their own in it: Snakemake would delete them."""
    places = {(pattern.format(dataset=name), table.format(dataset=name)) for name in PLAN.datasets}
    ours = all(paths.only_ours(PLAN.outdir / name, PLAN.outdir / beside) for name, beside in places)
    return [directory(f"{OUTDIR}/{pattern}")] if ours else []


def files_of_likelihoods():
    """Declare bandpowers.csv, the summary of an ensemble, and the files of the likelihoods that the run uses."""
    return [
        path
        for name, columns in dataset_files(PLAN).items()
        for path in (
            [f"{OUTDIR}/{{dataset}}/{name}"] if columns else folder(f"{{dataset}}/{name}", "{dataset}/summary.csv")
        )
    ]


# Parameters and resources.


def stamp_of(rule):
    """Give the hash of every setting and input file that the job's result depends on."""
    return lambda w: RUN.store.stamp(Job.of(rule, w))


def launch(w, resources, threads):
    """Give the start of the job's command: Python with the frozen plan, under MPI if the job has several ranks."""
    return RUN.launch(resources, threads)


def resource_of(rule, name):
    return lambda w, attempt: RUN.resources(Job.of(rule, w), attempt)[name]


def threads_of(rule):
    return resource_of(rule, "threads")


def resources_of(rule):
    """Give the job's memory, time and ranks, from the model of its size. A retry gets more of what it lacked."""
    return {name: resource_of(rule, name) for name in RUN.resource_names(rule)}


def longest_first(rule):
    """Give a priority, so that no core waits at the end for one long job."""
    return lambda w: int(1000 * sizes.size_of(RUN.store, Job.of(rule, w)).seconds)
