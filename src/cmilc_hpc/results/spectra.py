"""The stored spectra of each method and realisation, whichever rule wrote them."""

from collections.abc import Mapping
from pathlib import Path

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.maps import read_cards
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.results.recipes import Recipe
from cmilc_hpc.spectra.bandpowers import Spectra


def write_spectra(graph: Graph, path: Path, results: Mapping[Job, Spectra]) -> None:
    """Write the results of some `recombine` jobs of one realisation, each under its own stamp."""
    realisation = next(iter(results)).realisation
    recipe = Recipe("spectra", *(graph.recipe(job) for job in results))
    with writing(path, recipe.stamp(realisation), recipe.provenance(realisation)) as record:
        for job, spectra in results.items():
            record.details[job.key] = {
                "stamp": graph.stamp(job),
                "error": spectra.error,
                "reasons": spectra.reasons,
            }
            for name, values in spectra.arrays.items():
                record[f"{job.key}/{name}"] = values


def _map_is_current(graph: Graph, job: Job) -> bool:
    columns = len(graph.dataset(job).components) if graph.plan.outputs.residual_maps else 1
    try:
        cards = read_cards(graph.map_path(job))
    except CmilcError:
        return False
    return cards.get("STAMP") == graph.stamp(job) and cards.get("TFIELDS") == columns


def _current(graph: Graph, path: Path, jobs: list[Job], *, with_maps: bool) -> list[str]:
    """Return the methods of `jobs` that `path` holds with the right stamp."""
    try:
        with Record(path) as record:
            details = record.details
    except UnusableRecord:
        return []
    return [
        job.key
        for job in jobs
        if details.get(job.key, {}).get("stamp") == graph.stamp(job)
        and (not with_maps or details[job.key]["error"] or _map_is_current(graph, job))
    ]


def is_recombined(graph: Graph, job: Job) -> bool:
    """Say whether a `recombine` job's spectra and map are both current."""
    return bool(_current(graph, graph.output(job), [job], with_maps=True))


def finished_methods(graph: Graph, dataset: Dataset, realisation: int) -> dict[str, Path]:
    """Return the methods that are current in a realisation, each with the file that holds it."""
    jobs = [Job("recombine", dataset.folder, realisation, key) for key in dataset.methods]
    with_maps, together = (
        graph.keeps_maps(dataset, realisation),
        graph.ensemble_path(dataset.folder, realisation),
    )
    found = {} if with_maps else dict.fromkeys(_current(graph, together, jobs, with_maps=False), together)
    for job in jobs:
        if job.key not in found and _current(graph, graph.output(job), [job], with_maps=with_maps):
            found[job.key] = graph.output(job)
    return found


def read_realisation(graph: Graph, dataset: Dataset, realisation: int, *, with_alm: bool = False) -> dict[str, Spectra]:
    """Return the current results of a realisation, by method. Only those that keep maps have `alm`."""
    paths, results = finished_methods(graph, dataset, realisation), {}
    for path in set(paths.values()):
        with Record(path) as record:
            for key in (key for key in paths if paths[key] == path):
                details = record.details[key]
                arrays = {} if details["error"] else record.group(key, skip=() if with_alm else ("alm/",))
                results[key] = Spectra(arrays, tuple(details["reasons"]), details["error"])
    return {key: results[key] for key in dataset.methods if key in results}
