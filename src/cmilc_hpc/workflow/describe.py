"""What `cmilc check` and `cmilc status` print."""

from collections import Counter
from collections.abc import Iterator

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.tables import Row
from cmilc_hpc.results.jobs import OUTPUTS, Graph, Job
from cmilc_hpc.results.spectra import finished_methods
from cmilc_hpc.workflow import audit, ending, sizes
from cmilc_hpc.workflow.lock import live_run


def _channel_lines(dataset: Dataset) -> Iterator[str]:
    for key, channel in dataset.channels.items():
        beam = channel.beam_label or f"{channel.fwhm_arcmin:g} arcmin"
        sources = list(dataset.maps[key].items())
        first = f"{sources[0][1].file.path}: {sources[0][1].file.describe()}" if sources else "simulated"
        others = [
            f"{component} {source.file.path}"
            + ("" if source.file.describe() in first else f" ({source.file.describe()})")
            for component, source in sources[1:]
        ]
        yield "; ".join(
            [
                f"  {channel.name} ({channel.freq_ghz:g} GHz): {first}",
                f"beam {beam}",
                f"bandpass {channel.band_label}",
                *others,
            ]
        )


def _amount(megabytes: float) -> str:
    return f"{megabytes:.0f} MB" if megabytes < 1000 else f"{megabytes / 1000:.1f} GB"


def understood(graph: Graph, cores: int) -> Iterator[str]:
    """Yield what the plan makes of each dataset, and what the run should cost on `cores` cores."""
    for dataset in graph.plan.datasets.values():
        analysis = dataset.analysis
        origin = (
            f"{dataset.galaxy.settings.model} sky, {dataset.realisations} realisation(s)"
            if dataset.galaxy
            else "from files"
        )
        yield f"dataset {dataset.name}: {origin}, nside {dataset.nside}, frame {analysis.frame or 'unstated'}"
        yield from _channel_lines(dataset)
        for name, source in (("mask", dataset.mask), ("footprint", dataset.footprint)):
            if source or name == "mask":
                yield f"  {name}: " + (f"{source.file.path}: {source.file.describe()}" if source else "the default")
        yield (
            f"  field {analysis.field} at {analysis.fwhm_arcmin:g} arcmin, lmax {analysis.lmax}, needlet peaks "
            f"{list(analysis.needlets.peaks)}, {'double' if analysis.double else 'single'} precision, "
            f"pixel window {'taken out' if analysis.pixel_window else 'none'}"
        )
        yield f"  methods: {', '.join(method.name for method in dataset.methods.values())}"
        yield f"  likelihoods: {', '.join(dataset.likelihoods) or 'none'}"
    jobs = list(graph.walk(Job("report")))
    ranks = {job: sizes.layout_of(graph, job, cores=cores).ranks for job in jobs}
    per_core = sorted(
        mb for job in jobs for mb in ranks[job] * [sizes.memory_mb(sizes.size_of(graph, job), ranks[job])]
    )
    disk_mb = sum(sizes.disk_mb(graph, job) for job in jobs)
    core_minutes = sum(ranks[job] * sizes.wall_seconds(graph, job, ranks[job]) for job in jobs) / 60
    yield (
        f"expected: {len(jobs)} jobs, {core_minutes:.1f} core-minutes, at most {_amount(sum(per_core[-cores:]))} of "
        f"memory on {cores} cores, and {_amount(disk_mb)} of disk in {graph.plan.outdir}"
    )


def progress(graph: Graph) -> Iterator[str]:
    """Yield how many jobs of each rule are done, failed and still to do, then each failure."""
    jobs, pending = list(graph.walk(Job("report"))), audit.pending(graph, Job("report"))
    running = live_run(graph.plan.outdir)
    failed = [
        failure
        for failure in audit.failures(graph, [job for job in jobs if job in pending])
        if not running or failure.causes != (audit.KILLED,)
    ]
    broken = {failure.job for failure in failed}
    counts = Counter((job.rule, "failed" if job in broken else "to do" if job in pending else "done") for job in jobs)
    states = ("done", "failed", "to do")
    yield f"{graph.plan.outdir}: " + (f"a run is in progress ({running})" if running else "no run is in progress")
    yield f"  {'rule':12}" + "".join(f"{state:>8}" for state in states)
    for rule in (rule for rule in OUTPUTS if any(job.rule == rule for job in jobs)):
        yield f"  {rule:12}" + "".join(f"{counts[rule, state]:8}" for state in states)
    for dataset in filter(graph.is_ensemble, graph.plan.datasets.values()):
        done = sum(
            len(finished_methods(graph, dataset, n)) == len(dataset.methods) for n in range(dataset.realisations)
        )
        yield f"{dataset.name}: {done} of {dataset.realisations} realisations done"
    rows: list[Row] = [] if Job("summary") in pending else ending.results(graph)[0]
    yield from ending.failure_report(graph, failed, rows)
