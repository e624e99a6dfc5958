"""From a config and the inputs' headers to a plan."""

import os
from pathlib import Path

from cmilc_hpc.config.entries import expand_home
from cmilc_hpc.config.fields import plan_fields
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.plan import Dataset, Outputs, Parallelism, Plan
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.setup import file_names
from cmilc_hpc.config.simulations import with_suite
from cmilc_hpc.config.suites import lender_of


def examine(config: Config) -> tuple[Plan, list[str]]:
    """Return the plan of the datasets that are sound, and every fault that was found."""
    outdir = Path(os.path.normpath(expand_home(config.outdir)))
    problems = Problems(notes=list(config.notes))
    # Unlike Path.is_file, this does not raise for a name that is too long.
    if blocked := next(filter(os.path.isfile, (outdir, *outdir.parents)), None):
        problems.faults.append(f"outdir: {blocked} is a file. Name a folder.")
    if len(set(config.a_lens)) < len(config.a_lens):
        problems.faults.append(f"a_lens: {config.a_lens} repeats a value. List each once, with decimal points.")
    methods = MethodList.read(config, problems)
    folders = dict(zip(config.datasets, file_names(config.datasets), strict=True))
    planned: dict[str, Dataset | None] = {}
    found: dict[str, Problems] = {}
    for name in sorted(config.datasets, key=lambda name: config.datasets[name].weights_from is not None):
        own = found[name] = Problems()
        with own.collecting():
            lender = lender_of(name, config)
            # The faults of a lender are listed under its own name.
            if lender is None or planned.get(lender):
                planned[name] = plan_fields(name, folders[name], config, methods, planned.get(lender or ""), own)
    for name, own in found.items():
        if dataset := planned.get(name):
            with own.collecting():
                planned[name] = dataset = with_suite(dataset, config, planned, own)
            if dataset.measures_r and not (dataset.likelihoods or own.faults):
                own.notes.append(
                    "there will be maps and spectra but no r, which needs `splits`, or `foregrounds` and `noise`."
                )
        problems.faults += [f"dataset {name}: {fault}" for fault in own.faults]
        problems.notes += [f"dataset {name}: {note}" for note in own.notes]
    datasets = {folder: dataset for name, folder in folders.items() if (dataset := planned.get(name))}
    plan = Plan(
        outdir=outdir,
        datasets=datasets,
        a_lens=tuple(config.a_lens),
        outputs=Outputs(**config.outputs.model_dump()),
        parallelism=Parallelism(**config.parallel.model_dump()),
        notes=tuple(problems.notes),
    )
    return plan, problems.faults


def make_plan(config: Config) -> Plan:
    """Return the plan, or raise one error that lists every fault."""
    plan, faults = examine(config)
    Problems(faults).stop_on_faults()
    return plan
