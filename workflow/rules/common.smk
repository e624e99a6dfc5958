# The plan of the run, and the functions with which a rule names its inputs, outputs and resources.

import re
import time
from pathlib import Path

from cmilc_hpc import CmilcError
from cmilc_hpc.results import bandpowers
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods
from cmilc_hpc.results.tables import dataset_files, run_files
from cmilc_hpc.workflow import edges, paths
from cmilc_hpc.workflow.edges import Edge, made_by
from cmilc_hpc.workflow.execute import job_words
from cmilc_hpc.workflow.rules import ONLY_THE_RULES, NoRun
from cmilc_hpc.workflow.run import Run, plain_errors
from cmilc_hpc.workflow.sizing.resources import resource_names
from cmilc_hpc.workflow.stages import STAGES

RUN = NoRun() if config == ONLY_THE_RULES else Run(config, lambda: workflow.cores)
PLAN, OUTDIR = RUN.plan, RUN.outdir
ENSEMBLES = [name for name, dataset in PLAN.datasets.items() if PLAN.is_ensemble(dataset)]


wildcard_constraints:
    dataset="|".join(map(re.escape, PLAN.datasets)) or "(?!)",
    realisation=r"\d+",
    channel="[^/]+",
    scale=r"\d+",
    method="[^/]+",
    batch=r"\d+",


# Inputs.


def inputs_of(rule, **named):
    """Give a rule its inputs, and tell the job graph of those that other rules make.

    Every job also has the input `stale`, which each run writes. Its time counts only if the job has the wrong stamp.
    """
    stated = edges.STATED[rule] = {name: edge for name, edge in named.items() if isinstance(edge, Edge)}

    def outputs(name):
        def of_job(wildcards):
            job = Job.of(rule, wildcards)
            files = [path_of(maker) for maker in RUN.graph.inputs(job, name)]
            return ancient(files) if stated[name].unless_finished and RUN.is_finished(job) else files

        return of_job

    def stale(wildcards):
        marker = str(RUN.marker(rule))
        return marker if RUN.is_stale(Job.of(rule, wildcards)) else ancient(marker)

    return named | {name: outputs(name) for name in stated} | {"stale": stale}


def user_files(sources):
    """Name the user's own files, given the dataset of each field and the wildcards. A stamp has their size and time."""

    def of_job(wildcards):
        named = (
            source for dataset in PLAN.fields[wildcards.dataset].values() for source in sources(dataset, wildcards)
        )
        # A suite's own files are left out, or the lack of one would stop its other realisations.
        shared = (source for source in named if source and not source.place)
        files = dict.fromkeys(Path(file.path) for source in shared for file in source.file.files)
        # Snakemake fails a job whose output is older than an input, as it is if the input's clock was ahead.
        return [ancient(paths.plain(path)) for path in files if path.exists() and path.stat().st_mtime < time.time()]

    return of_job


def bandpower_files(wildcards):
    """Name the SACC files that are there. A suite's are left out, as its maps are."""
    dataset = PLAN.bandpowers[wildcards.dataset]
    files = dataset.files.paths(dataset.numbers[0]) if dataset.realisations == 1 else []
    return [ancient(paths.plain(Path(path))) for path in files if Path(path).stat().st_mtime < time.time()]


def finished_ensemble_maps(wildcards):
    """Name the maps that the ensembles have written so far, so that `--delete-all-output` and `--summary` see them."""
    jobs = [
        Job("ensemble_map", name, number, method)
        for name in ENSEMBLES
        for number in PLAN.datasets[name].numbers[: PLAN.outputs.ensemble_maps]
        for method in finished_methods(RUN.graph, PLAN.datasets[name], number)
        if method in PLAN.datasets[name].methods
    ]
    return [path_of(job) for job in jobs if RUN.graph.output(job).exists()]


# Outputs.


def path_of(job):
    return f"{OUTDIR}/{job.fill(STAGES[job.rule].output)}"


def output_of(rule):
    """Give the file that carries a job's stamp. `outputs.keep_needlets: false` makes a needlet file temporary."""
    pattern = f"{OUTDIR}/{STAGES[rule].output}"
    return temp(pattern) if STAGES[rule].is_temporary and not PLAN.outputs.keep_needlets else pattern


def log_of(rule):
    return f"{OUTDIR}/{STAGES[rule].log}"


def group_of(rule):
    """Give the submission that the cheap jobs of one sky share on a cluster."""
    stage = STAGES[rule]
    return f"{stage.group}_{{dataset}}_{'{realisation}' if 'realisation' in stage.wildcards else '0000'}"


def folder(pattern, table):
    """Declare a folder, unless the user keeps files of their own in it: Snakemake would delete them."""
    places = {(pattern.format(dataset=name), table.format(dataset=name)) for name in PLAN.datasets}
    ours = all(paths.only_ours(PLAN.outdir / name, PLAN.outdir / beside) for name, beside in places)
    return [directory(f"{OUTDIR}/{pattern}")] if ours else []


def files_of_likelihoods():
    """Declare bandpowers.csv, the summary of an ensemble, and the files of the likelihoods that the run uses."""
    files = []
    for name, columns in dataset_files(PLAN).items():
        pattern = f"{{dataset}}/{name}"
        files += [f"{OUTDIR}/{pattern}"] if columns else folder(pattern, STAGES["likelihood"].output)
    return files


def refuse_prefix(summary):
    """Stop if a parent workflow has moved the outputs, as the stamps are looked for in the outdir."""
    with plain_errors():
        if summary != output_of("summary"):
            raise CmilcError("the module's outputs cannot take a `prefix`. Set `outdir` in its config instead.")


# Resources.


def job_of(wildcards, input):
    """Tell which job this is, for the directives that all rules share. The input `stale` is named after the rule."""
    return Job.of(Path(input.stale).suffix[1:], wildcards)


def resource_of(name):
    return lambda wildcards, input, attempt: RUN.resources(job_of(wildcards, input), attempt)[name]


def resources_of(*, uses_mpi):
    """Give a job's memory, time and ranks, from the model of its size. A retry gets more of what it lacked."""
    return {name: resource_of(name) for name in resource_names(RUN.site, uses_mpi=uses_mpi)}


def sharing_its_cores(rule):
    """Give the params of a step that shares out its own work, so that its libraries get one thread each."""
    return {
        "launch": lambda wildcards, resources: RUN.launch(resources, 1),
        "job": lambda wildcards, threads: [rule, "--cores", str(threads)],
    }
