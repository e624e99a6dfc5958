"""From a config and the inputs' headers to a plan."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from cmilc_hpc.config.as_run import as_run
from cmilc_hpc.config.bandpower_files import BandpowerDataset
from cmilc_hpc.config.bandpowers import plan_bandpowers
from cmilc_hpc.config.channel_spectra import with_channel_spectra
from cmilc_hpc.config.entries import expand_home
from cmilc_hpc.config.fields import plan_fields
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.plan import Dataset, Invocation, Outputs, Parallelism, Plan
from cmilc_hpc.config.problems import Problems, said_once
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.simulations import with_suite
from cmilc_hpc.config.suites import weights_source
from cmilc_hpc.io.text import noting_files


def examine(config: Config) -> tuple[Plan, list[str]]:
    """Return the plan of the datasets that are sound, and every fault that was found."""
    outdir = Path(os.path.normpath(expand_home(config.outdir)))
    problems = Problems(notes=list(config.notes))
    # Unlike Path.is_file, this does not raise for a name that is too long.
    if blocked := next(filter(os.path.isfile, (outdir, *outdir.parents)), None):
        problems.faults.append(f"outdir: {blocked} is a file. Name a folder.")
    if len(set(config.a_lens)) < len(config.a_lens):
        problems.faults.append(f"a_lens: {config.a_lens} repeats a value. List each once, with decimal points.")
    if config.blind and config.outputs.channel_spectra:
        problems.faults.append("outputs.channel_spectra hold the BB that `blind` hides. Remove one of the two.")
    methods = MethodList.read(config, problems)
    folders = dict(zip(config.datasets, file_names(config.datasets), strict=True))
    planned: dict[str, dict[str, Dataset]] = {}
    bandpowers: dict[str, BandpowerDataset] = {}
    problems_of: dict[str, Problems] = {}
    for name in sorted(config.datasets, key=lambda name: config.datasets[name].weights_from is not None):
        problems_of[name] = Problems()
        with problems_of[name].collecting():
            if config.datasets[name].bandpowers:
                bandpowers[folders[name]] = plan_bandpowers(name, folders[name], config, methods, problems_of[name])
                continue
            source = weights_source(name, config)
            # The faults of the `weights_from` dataset are listed under its own name.
            if source is None or planned.get(source):
                weights_from = planned[source] if source else {}
                planned[name] = plan_fields(name, folders[name], config, methods, weights_from, problems_of[name])
    main_field = config.fields[0]
    sound = {name: by_field[main_field] for name, by_field in planned.items() if by_field}
    for name, of_dataset in problems_of.items():
        if dataset := sound.get(name):
            with of_dataset.collecting():
                planned[name][main_field] = dataset = with_suite(dataset, config, sound, of_dataset)
            if config.outputs.channel_spectra:
                planned[name][main_field] = with_channel_spectra(dataset, of_dataset)
            if dataset.measures_r and not (dataset.likelihoods or of_dataset.faults):
                of_dataset.notes.append(
                    "there will be maps and spectra but no r, which needs `splits`, or `foregrounds` and `noise`."
                )
        problems.faults += [f"dataset {name}: {fault}" for fault in of_dataset.faults]
        problems.notes += [f"dataset {name}: {note}" for note in of_dataset.notes]
    plan = Plan(
        outdir=outdir,
        fields={folder: planned[name] for name, folder in folders.items() if name in sound},
        a_lens=tuple(config.a_lens),
        outputs=Outputs(**config.outputs.model_dump(exclude={"channel_spectra"})),
        parallelism=Parallelism(**config.parallel.model_dump()),
        notes=tuple(said_once(problems.notes, config.datasets, config.variations)),
        variations=config.variations,
        blind=config.blind,
        bandpowers=bandpowers,
    )
    return plan, said_once(problems.faults, config.datasets, config.variations)


def make_plan(config: Config) -> Plan:
    """Return the plan, or raise one error that lists every fault."""
    with noting_files() as files:
        plan, faults = examine(config)
    Problems(faults).stop_on_faults()
    files += [
        matrix.path
        for dataset in plan.datasets.values()
        for channel in dataset.channels.values()
        if (matrix := channel.matrix)
    ]
    return replace(plan, invocation=Invocation(as_run(config, plan), tuple(sys.orig_argv), tuple(dict.fromkeys(files))))
