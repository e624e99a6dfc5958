"""What `cmilc check` and `cmilc status` print."""

from collections import Counter
from collections.abc import Iterator

from cmilc_hpc.config.plan import Dataset, Plan, Source
from cmilc_hpc.io.tables import Row
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import is_finished
from cmilc_hpc.results.summary import BAD_FILES, grouped
from cmilc_hpc.results.variations import as_text
from cmilc_hpc.workflow import ending, state
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.lock import live_run
from cmilc_hpc.workflow.sizing.layout import layout_of
from cmilc_hpc.workflow.sizing.site import Site
from cmilc_hpc.workflow.stages import STAGES


def _channel_lines(dataset: Dataset) -> Iterator[str]:
    for key, channel in dataset.channels.items():
        beam = channel.beam_label or f"{channel.fwhm_arcmin:g} arcmin"
        sources = list(dataset.maps[key].items())
        first = f"{sources[0][1].file.label}: {sources[0][1].file.describe()}" if sources else "simulated"
        others = [
            f"{component} {source.file.label}"
            + ("" if source.file.describe() in first else f" ({source.file.describe()})")
            for component, source in sources[1:]
        ]
        yield "; ".join(
            [
                f"  {channel.name} ({channel.freq_ghz:g} GHz): {first}",
                f"beam {beam}",
                f"bandpass {channel.band_label}",
                *([f"transfer function {channel.transfer_table.path}"] if channel.transfer_table else []),
                *(["with EE_BB"] if channel.leakage else []),
                *([f"observation matrix {channel.matrix.path}"] if channel.matrix else []),
                *others,
            ]
        )


def _other_lines(dataset: Dataset) -> Iterator[str]:
    def line(name: str, source: Source) -> str:
        return f"  {name}: {source.file.label}: {source.file.describe()}"

    for source in dataset.masks:
        yield line("mask", source) + f", apodised over {source.apodise_deg:g} degrees" * bool(source.apodise_deg)
    if dataset.fsky or not dataset.masks:
        yield "  mask: the default" + (f", of {dataset.fsky:.0%} of the sky" if dataset.fsky else "")
    for source in dataset.hit_maps:
        names = ", ".join(dataset.channels[key].name for key, hits in dataset.footprints.items() if hits == source)
        yield line("footprint" if dataset.shares_hits else f"footprint of {names}", source)
    if dataset.patches:
        yield "  footprint: no more than the maps' patch"
    yield from (line("tracer", source) for source in dataset.tracers.values())
    if dataset.lensing_template:
        yield line("lensing template", dataset.lensing_template)


def _amount(megabytes: float) -> str:
    return f"{megabytes:.0f} MB" if megabytes < 1000 else f"{megabytes / 1000:.1f} GB"


def _dataset_lines(plan: Plan, dataset: Dataset) -> Iterator[str]:
    analysis, fields = dataset.analysis, plan.fields[dataset.folder]
    shape = f"{name} " if (name := analysis.needlets.parameters().get("shape")) else ""
    origin = (
        f"{dataset.galaxy.settings.model} sky, {dataset.realisations} realisation(s)"
        if dataset.galaxy
        else "from files" + f", {dataset.realisations} realisations like this one" * dataset.is_suite
    )
    yield f"dataset {dataset.name}: {origin}, {dataset.pixels.describe()}, frame {analysis.frame or 'unstated'}"
    yield from dict.fromkeys(line for field in fields.values() for line in _channel_lines(field))
    yield from dict.fromkeys(line for field in fields.values() for line in _other_lines(field))
    yield (
        f"  field {', '.join(dataset.fields[::-1])} at {analysis.fwhm_arcmin:g} arcmin, lmax {analysis.lmax}, "
        f"{shape}needlet peaks {list(analysis.needlets.peaks)}, "
        f"{'double' if analysis.double else 'single'} precision, "
        f"pixel window {'taken out' if analysis.pixel_window else 'none'}"
    )
    if dataset.split_weights:
        total = "" if "split_mean" in dataset.components else ", whose mean is the total"
        yield f"  splits: of weights {', '.join(f'{weight:.3g}' for weight in dataset.split_weights)}{total}"
    yield f"  theory: {analysis.theory.label}"
    if dataset.weights_from:
        yield f"  weights: those of {dataset.weights_from.name}"
    if suite := plan.suite_of(dataset):
        spectrum = "the splits' cross-spectrum" if dataset.shares_splits(suite) else "the total's spectrum"
        yield f"  simulations: the {suite.realisations} of {suite.name}, compared by {spectrum}"
    yield f"  methods: {', '.join(method.name for method in dataset.reported.values())}"
    yield f"  likelihoods: {', '.join(dataset.likelihoods) or 'none'}"


def understood(graph: Graph, cores: int) -> Iterator[str]:
    """Yield what the plan makes of each dataset, and what the run should cost on `cores` cores.

    Of a dataset's later variations, only the lines that differ from the first's are given.
    """
    plan = graph.plan
    for dataset in plan.datasets.values():
        heading, *lines = _dataset_lines(plan, dataset)
        yield heading
        if variation := plan.variations.get(dataset.name):
            first = plan.datasets[plan.grid_of(dataset)[0].folder]
            values = ", ".join(f"{key}: {as_text(value)}" for key, value in variation.values.items())
            yield f"  {values}" + f"; otherwise as {first.name}" * (dataset is not first)
            said = () if dataset is first else set(_dataset_lines(plan, first))
            lines = [line for line in lines if line not in said]
        yield from lines
    for spectra in plan.bandpowers.values():
        yield f"dataset {spectra.name}: {spectra.describe()}"
        yield f"  methods: {', '.join(method.name for method in spectra.methods.values())}"
    if plan.blind:
        yield "blind: no r and no BB will be shown"
    jobs = graph.jobs
    ranks = {job: layout_of(graph, job, Site.local(cores)).ranks for job in jobs}
    per_core = sorted(mb for job in jobs for mb in ranks[job] * [graph.size(job).memory_mb(ranks[job])])
    kept = (job for job in jobs if graph.plan.outputs.keep_needlets or not STAGES[job.rule].is_temporary)
    disk_mb = sum(graph.size(job).disk_mb for job in kept)
    core_minutes = sum(ranks[job] * graph.size(job).wall_seconds(ranks[job]) for job in jobs) / 60
    yield (
        f"expected: {len(jobs)} jobs, {core_minutes:.1f} core-minutes, at most {_amount(sum(per_core[-cores:]))} of "
        f"memory on {cores} cores, and {_amount(disk_mb)} of disk in {graph.plan.outdir}"
    )


def progress(graph: Graph) -> Iterator[str]:
    """Yield how many jobs of each rule are done, failed and still to do, then each failure."""
    jobs, pending = graph.jobs, set(state.pending(graph))
    running = live_run(graph.plan.outdir)
    failed = [
        failure
        for failure in state.failures(graph, [job for job in jobs if job in pending])
        if not running or failure.causes != (state.KILLED,)
    ]
    broken = {failure.job for failure in failed}
    counts = Counter((job.rule, "failed" if job in broken else "to do" if job in pending else "done") for job in jobs)
    columns = ("done", "failed", "to do")
    yield f"{graph.plan.outdir}: " + (f"a run is in progress ({running})" if running else "no run is in progress")
    yield f"  {'rule':16}" + "".join(f"{column:>8}" for column in columns)
    for rule in dict.fromkeys(job.rule for job in jobs):
        yield f"  {rule:16}" + "".join(f"{counts[rule, column]:8}" for column in columns)
    rows: list[Row] = [] if Job("summary") in pending else ending.results(graph)[0]
    unread = grouped((row for row in rows if row["note"].startswith(BAD_FILES)), "dataset", "realisation")
    for dataset in filter(graph.plan.is_ensemble, graph.plan.datasets.values()):
        done = sum(is_finished(graph, dataset, number) for number in dataset.numbers)
        bad = sum(name == dataset.name for name, _ in unread)
        failed_words = f", {bad} failed" if bad else ""
        yield f"{dataset.name}: {done - bad} of {dataset.realisations} realisations done{failed_words}"
    yield from ending.failure_report(graph, failed, rows)
