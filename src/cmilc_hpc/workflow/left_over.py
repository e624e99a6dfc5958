"""The files that earlier configs left in a results folder. A run lists them, and `cmilc clean` removes what it listed.

The list is the run's own, since only that knows its config after any changes on the command line.
"""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import listed_files
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.lock import STATE, locked
from cmilc_hpc.workflow.stages import STAGES

MOST_NAMED = 8  # A convention, which keeps the warning short.
_CHECKPOINT = "{dataset}/ensemble/{realisation}.h5"


def list_path(outdir: Path) -> Path:
    """Return the file that names what is left over, one to a line."""
    return outdir / STATE / "left_over.txt"


def _matches(outdir: Path, rule: str, pattern: str) -> Iterator[tuple[Job, Path]]:
    """Yield the files that fit a pattern of outputs, each with the job that would have written it."""

    def group(wildcard: re.Match[str]) -> str:
        return f"(?P<{wildcard[1]}>{'[0-9]+' if wildcard[1] == 'realisation' else '[^/]+'})"

    expression = re.compile(re.sub(r"{(\w+)}", group, pattern))
    for path in sorted(outdir.glob(re.sub(r"{\w+}", "*", pattern))):
        if match := expression.fullmatch(str(path.relative_to(outdir))):
            yield Job.of(rule, match.groupdict()), path


def _in_use(graph: Graph) -> set[Path]:
    """Return the stamped files from which today's results come."""
    files = set(map(graph.output, graph.jobs))
    for dataset in filter(graph.plan.is_ensemble, graph.plan.datasets.values()):
        folders = {path.name for path in (graph.plan.outdir / dataset.folder).glob("[0-9]*")}
        for number in dataset.numbers:
            if f"{number:04d}" in folders:
                files.update(finished_methods(graph, dataset, number).values())
            else:
                files.add(graph.ensemble_path(dataset.folder, number))
    return files


def _inputs(graph: Graph) -> set[Path]:
    """Return the user's maps and spectra. One of them may be an earlier result."""
    datasets = [dataset for fields in graph.plan.fields.values() for dataset in fields.values()]
    kinds = ((*one.sources, *one.masks, *one.hit_maps, *one.tracers.values(), one.lensing_template) for one in datasets)
    sources = (source for kind in kinds for source in kind if source)
    spectra = (path for dataset in graph.plan.bandpowers.values() for path in dataset.paths)
    return {Path(path).resolve() for path in (*spectra, *(file.path for one in sources for file in one.file.files))}


def _written_by(graph: Graph, job: Job, output: Path) -> list[Path]:
    """Return all that a job wrote, or nothing if its `output` is a file of the user's own."""
    if output.suffix != ".h5":
        listed = listed_files(output)
        return [*listed, output.with_suffix(".json"), graph.log(job)] if listed else []
    try:
        Record(output).close()
    except CmilcError:
        return []
    logs = [graph.log(job)] if output == graph.output(job) else []
    return [output, *logs, *([graph.map_path(job)] if job.rule == "recombine" else [])]


def find(graph: Graph) -> dict[Path, str]:
    """Return each file that a run wrote and the plan has no use for, with what it belongs to. The run must be whole."""
    outdir, in_use = graph.plan.outdir, _in_use(graph)
    owners: dict[Path, str] = {}
    patterns = [(rule, stage.output) for rule, stage in STAGES.items() if stage.wildcards]
    for rule, pattern in [*patterns, ("ensemble", _CHECKPOINT)]:
        for job, output in _matches(outdir, rule, pattern):
            # A folder with logs of its own is another run's outdir, such as that of `cmilc tune`.
            if output in in_use or (outdir / job.dataset / "logs").exists():
                continue
            if job.dataset in graph.plan.bandpowers:
                owner = f"earlier maps of {job.dataset}"
            elif job.dataset not in graph.plan.datasets:
                owner = f"the dataset {job.dataset}"
            elif job.realisation is not None and job.realisation not in graph.dataset(job).numbers:
                owner = f"other realisations of {job.dataset}"
            elif rule == "recombine" and job.key not in graph.dataset(job).methods:
                owner = f"the method {job.key}"
            else:
                owner = f"earlier steps of {job.dataset}"
            owners |= dict.fromkeys(_written_by(graph, job, output), owner)
    inputs = _inputs(graph) if owners else set()
    return {path: owner for path, owner in owners.items() if _is_within(path, outdir) and path.resolve() not in inputs}


def _is_within(path: Path, outdir: Path) -> bool:
    return path.is_file() and path.resolve().is_relative_to(outdir.resolve())


def forget(outdir: Path) -> None:
    """Remove the list, as a run of another config may need those files again."""
    with suppress(OSError):
        list_path(outdir).unlink()


def announce(graph: Graph) -> list[str]:
    """Write the list after a whole run, and return a warning if there is anything on it."""
    outdir, owners = graph.plan.outdir, find(graph)
    forget(outdir)
    if not owners:
        return []
    names = [owner for owner, _ in Counter(owners.values()).most_common()]
    named = ", ".join(names[:MOST_NAMED]) + (f" and {len(names) - MOST_NAMED} more" if names[MOST_NAMED:] else "")
    megabytes = sum(path.stat().st_size for path in owners) / 1e6
    warning = (
        f"{len(owners)} files ({megabytes:.1f} MB) in {outdir} are left over from other configs: those of {named}."
    )
    with suppress(CmilcError):  # The folder may be read-only.
        write_text(list_path(outdir), "".join(f"{path.relative_to(outdir)}\n" for path in sorted(owners)))
        warning += f" {list_path(outdir)} lists them. To remove them: cmilc clean {shlex.quote(str(outdir))}"
    return [warning]


def clean(outdir: Path) -> int:
    """Remove the listed files that have not changed since, and the folders that this empties. Return their number."""
    if not (outdir / STATE).is_dir():
        raise CmilcError(f"{outdir} is not a results folder. Name the `outdir` of a run.")
    try:
        with locked(outdir):
            if not list_path(outdir).exists():
                return 0
            listed_at = list_path(outdir).stat().st_mtime
            paths = (outdir / name for name in list_path(outdir).read_text(encoding="utf-8").splitlines())
            files = [path for path in paths if _is_within(path, outdir) and path.stat().st_mtime <= listed_at]
            for path in files:
                path.unlink()
                with suppress(OSError):
                    os.removedirs(path.parent)  # The lock keeps the outdir itself from being empty.
            forget(outdir)
    except OSError as error:
        raise CmilcError(f"{error.filename} cannot be removed ({error.strerror}). Check its permissions.") from None
    return len(files)
