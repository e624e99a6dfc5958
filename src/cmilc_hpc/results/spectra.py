"""The stored spectra and maps of each method and realisation, whichever rule wrote them."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from cmilc_hpc import __version__, pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.maps import append_charts, read_cards, write_map, write_no_map
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.results import released
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Sections
from cmilc_hpc.results.store import Store
from cmilc_hpc.spectra.bandpowers import OF_THE_SKY, Spectra


def save_map(
    store: Store, job: Job, path: Path, spectra: Spectra, hits: Mapping[str, Array | None], stamp: str = ""
) -> None:
    """Write the FITS map of a method, given each field's `hits`. If it failed, a header alone says why."""
    dataset = store.dataset(job)
    analysis, method = dataset.analysis, dataset.methods[job.key]
    cards: dict[str, str | int | float] = {
        "CREATOR": f"cmilc-hpc {__version__}",
        "METHOD": method.name,
        "FWHM": analysis.fwhm_arcmin,
        "LMAX": analysis.lmax,
        "STAMP": stamp or store.stamp(job),
        "PROVENAN": json.dumps(store.provenance(job), separators=(",", ":")),
    }
    cards |= {} if method.keeps_cmb else {"KEEP": method.target}
    cards |= {"FIELDS": "".join(dataset.fields[::-1])} if dataset.stokes else {}
    with atomic(path) as temporary:
        if spectra.error:
            write_no_map(temporary, cards | {"FAILED": spectra.error})
            return
        components, fields = (
            store.plan.map_components(dataset),
            {view.analysis.field: spectra.within(view.group).arrays for view in dataset.views},
        )
        if dataset.stokes:
            alm = ({field: arrays[f"alm/{name}"] for field, arrays in fields.items()} for name in components)
            maps = np.concatenate([pipeline.stokes_maps(dataset, one, hits) for one in alm])
        else:
            maps = pipeline.cleaned_maps(
                dataset, [spectra.arrays[f"alm/{name}"] for name in components], hits[analysis.field]
            )
        names, unit = store.plan.map_columns(dataset), method.unit or None
        write_map(temporary, maps, names=names, unit=unit, frame=analysis.frame, cards=cards, pixels=dataset.pixels)
        if name := traits_of(method).chart:
            places = [(field, scale) for field in fields for scale in analysis.needlets.scales]
            charts = {f"{name}_{field}_{scale}": fields[field][f"charts/{scale}"] for field, scale in places}
            append_charts(temporary, charts, analysis.frame)


def write_spectra(store: Store, path: Path, results: Mapping[Job, Spectra]) -> None:
    """Write the results of some `recombine` jobs of one realisation, each under its own stamp."""
    realisation = next(iter(results)).realisation
    sections = Sections.union(map(store.parameters, results))
    with writing(path, sections.stamp(realisation), sections.provenance(realisation)) as record:
        for job, spectra in results.items():
            record.details[job.key] = {
                "stamp": store.stamp(job),
                "error": spectra.error,
                "reasons": spectra.reasons,
                "notes": spectra.notes,
                "templates": sorted({name.split("/")[1] for name in spectra.arrays if name.startswith("subtracted/")}),
            }
            for name, values in spectra.arrays.items():
                record[f"{job.key}/{name}"] = values


def _has_map(store: Store, job: Job, stamp: str) -> bool:
    try:
        cards = read_cards(store.map_path(job))
    except CmilcError:
        return False
    count = cards.get("TFIELDS") or cards.get("NAXIS3", 1)
    return cards.get("STAMP") == stamp and count == len(store.plan.map_columns(store.dataset(job)))


def _current(store: Store, path: Path, jobs: list[Job], *, with_maps: bool) -> list[str]:
    """Return the methods of `jobs` that `path` holds with the right stamp and, in an ensemble, every template."""
    dataset = store.dataset(jobs[0])
    templates = set(dataset.simulated_templates if store.plan.is_ensemble(dataset) else ())
    try:
        with Record(path) as record:
            held = {job: record.details[job.key] for job in jobs if job.key in record.details}
            stamps = {job.key: details["stamp"] for job, details in held.items()}
            if any(stamps[job.key] != store.stamp(job) for job in held):
                stamps |= released.stamps_now(record.provenance, stamps)
    except UnusableRecord:
        return []
    return [
        job.key
        for job, details in held.items()
        if stamps[job.key] == store.stamp(job)
        and (
            details["error"] or not dataset.methods[job.key].keeps_cmb or templates <= set(details.get("templates", ()))
        )
        and (not with_maps or details["error"] or _has_map(store, job, details["stamp"]))
    ]


def is_recombined(store: Store, job: Job) -> bool:
    """Say whether a `recombine` job's spectra and map are both current."""
    return bool(_current(store, store.output(job), [job], with_maps=True))


def finished_methods(store: Store, dataset: Dataset, realisation: int) -> dict[str, Path]:
    """Return the methods that are current in a realisation, each with the file that holds it."""
    jobs = [Job("recombine", dataset.folder, realisation, key) for key in dataset.methods]
    with_maps, together = (
        store.plan.keeps_maps(dataset, realisation),
        store.ensemble_path(dataset.folder, realisation),
    )
    found = {} if with_maps else dict.fromkeys(_current(store, together, jobs, with_maps=False), together)
    for job in jobs:
        if job.key not in found and _current(store, store.output(job), [job], with_maps=with_maps):
            found[job.key] = store.output(job)
    return found


def read_alm(store: Store, job: Job, components: Iterable[str]) -> list[Array]:
    """Return some cleaned fields of a `recombine` job that is current."""
    with Record(store.output(job)) as record:
        return [record[f"{job.key}/alm/{name}"] for name in components]


def read_realisation(store: Store, dataset: Dataset, realisation: int, *, with_alm: bool = False) -> dict[str, Spectra]:
    """Return the current results of a realisation, by method. Only those that keep maps have `alm`."""
    paths, results = finished_methods(store, dataset, realisation), {}
    for path in set(paths.values()):
        with Record(path) as record:
            for key in (key for key in paths if paths[key] == path):
                details = record.details[key]
                arrays = {} if details["error"] else record.group(key, skip=() if with_alm else OF_THE_SKY)
                results[key] = Spectra(
                    arrays, tuple(details["reasons"]), details["error"], tuple(details.get("notes", ()))
                )
    return {key: results[key] for key in dataset.methods if key in results}


def require_whole(dataset: Dataset, realisation: int, results: Mapping[str, Spectra]) -> None:
    """Stop unless every method has a result, even a failed one."""
    if len(results) < len(dataset.methods):
        raise CmilcError(
            f"some results of realisation {realisation} of {dataset.name} are missing or damaged. Run the same "
            "command again to remake them."
        )
