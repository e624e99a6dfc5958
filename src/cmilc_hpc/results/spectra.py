"""The stored spectra and maps of each method and realisation, whichever rule wrote them."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cmilc_hpc import __version__
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.maps import append_charts, read_cards, write_map, write_no_map
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.pipeline.maps import cleaned_maps
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Parameters, stamp_of
from cmilc_hpc.results.store import Store
from cmilc_hpc.spectra.bandpowers import MAP_ARRAYS, Map, Spectra, group_of, within


def save_map(store: Store, job: Job, spectra: Spectra, hits: Mapping[str, Array | None], stamp: str = "") -> None:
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
    with atomic(store.map_path(job)) as temporary:
        if spectra.error:
            write_no_map(temporary, cards | {"FAILED": spectra.error})
            return
        fields = {field: spectra.of_field(field).arrays for field in dataset.fields}
        alm = ({field: fields[field][f"alm/{name}"] for field in fields} for name in store.plan.map_components(dataset))
        maps = np.concatenate([cleaned_maps(dataset, by_field, hits, stokes=dataset.stokes) for by_field in alm])
        names, unit = store.plan.map_columns(dataset), method.unit or None
        write_map(temporary, maps, names=names, unit=unit, frame=analysis.frame, cards=cards, pixels=dataset.pixels)
        if name := traits_of(method).chart:
            places = [(field, scale) for field in fields for scale in analysis.needlets.scales]
            charts = {f"{name}_{field}_{scale}": fields[field][f"charts/{scale}"] for field, scale in places}
            append_charts(temporary, charts, analysis.frame)
        if pivots := within(spectra.arrays, "pivots/"):
            append_charts(temporary, {name.upper(): values for name, values in pivots.items()}, analysis.frame)


def job_of(dataset: Dataset, realisation: int, key: str) -> Job:
    """Return the job whose stamp one of the `reported` results carries."""
    rule, job_key = ("recombine", key) if key in dataset.methods else (ROBUST, "")
    return Job(rule, dataset.folder, realisation, job_key)


def _key_of(job: Job) -> str:
    return job.key or job.rule


def write_spectra(store: Store, path: Path, results: Mapping[Job, Spectra]) -> None:
    """Write the results of some jobs of one realisation, each under its own stamp."""
    realisation = next(iter(results)).realisation
    parameters = Parameters.union(map(store.parameters, results))
    with writing(path, stamp_of(parameters.digest, realisation), parameters.provenance(realisation)) as record:
        for job, spectra in results.items():
            record.details[_key_of(job)] = {
                "stamp": store.stamp(job),
                "error": spectra.error,
                "reasons": spectra.reasons,
                "notes": spectra.notes,
                "templates": sorted({name.split("/")[1] for name in spectra.arrays if name.startswith("subtracted/")}),
            }
            for name, values in spectra.arrays.items():
                record[f"{_key_of(job)}/{name}"] = values


def _has_map(store: Store, job: Job, stamp: str) -> bool:
    try:
        cards = read_cards(store.map_path(job))
    except CmilcError:
        return False
    count = cards.get("TFIELDS") or cards.get("NAXIS3", 1)
    return cards.get("STAMP") == stamp and count == len(store.plan.map_columns(store.dataset(job)))


def _is_whole(record: Record, dataset: Dataset, key: str) -> bool:
    """Say whether a method has every spectrum and simulated lensing template that the likelihoods name."""
    details = record.details[key]
    if details["error"] or not dataset.reported[key].keeps_cmb:
        return True
    names = (spectrum.array_name(dataset.fields[0]) for spectrum in dataset.named_spectra)
    has_templates = dataset.simulated_templates.keys() <= set(details.get("templates", ()))
    return has_templates and all(f"{key}/{name}" in record for name in names)


def _current(store: Store, path: Path, jobs: list[Job], *, with_maps: bool) -> list[str]:
    """Return the methods of `jobs` that `path` holds with the right stamp.

    Those of an ensemble must be whole too, as it keeps no maps from which the rest could be measured later.
    """
    dataset = store.dataset(jobs[0])
    try:
        with Record(path) as record:
            held = {_key_of(job): job for job in jobs if _key_of(job) in record.details}
            held = {key: job for key, job in held.items() if store.accepts(job, record, key)}
            if store.plan.is_ensemble(dataset):
                held = {key: job for key, job in held.items() if _is_whole(record, dataset, key)}
    except UnusableRecord:
        return []
    mapped = (key for key in held if with_maps and key in dataset.methods and not record.details[key]["error"])
    lacking_map = {key for key in mapped if not _has_map(store, held[key], record.details[key]["stamp"])}
    return [key for key in held if key not in lacking_map]


def is_measured(store: Store, job: Job) -> bool:
    """Say whether the spectra of a job, and any map, are current."""
    return bool(_current(store, store.output(job), [job], with_maps=True))


def finished_methods(store: Store, dataset: Dataset, realisation: int) -> dict[str, Path]:
    """Return the `reported` results that are current in a realisation, each with the file that holds it."""
    jobs = {key: job_of(dataset, realisation, key) for key in dataset.reported}
    with_maps = store.plan.keeps_maps(dataset, realisation)
    together = store.ensemble_path(dataset.folder, realisation)
    paths = {} if with_maps else dict.fromkeys(_current(store, together, [*jobs.values()], with_maps=False), together)
    for key, job in jobs.items():
        if key not in paths and _current(store, store.output(job), [job], with_maps=with_maps):
            paths[key] = store.output(job)
    return paths


def is_finished(store: Store, dataset: Dataset, realisation: int) -> bool:
    """Say whether every method is current in a realisation."""
    return len(finished_methods(store, dataset, realisation)) == len(dataset.reported)


def read_alm(store: Store, dataset: Dataset, realisation: int, wanted: Map) -> Array | None:
    """Return a map of a method that is current and has kept its maps, or None if the method failed."""
    with Record(store.output(Job("recombine", dataset.folder, realisation, wanted.method))) as record:
        if record.details[wanted.method]["error"]:
            return None
        return record[f"{wanted.method}/{group_of(wanted.field, dataset.fields[0])}alm/{wanted.component}"]


def read_spectra(record: Record, dataset: Dataset, key: str, *, with_alm: bool) -> Spectra:
    """Return one method of what `write_spectra` stored."""
    details = record.details[key]
    arrays = {} if details["error"] else record.group(key, skip=() if with_alm else MAP_ARRAYS)
    reasons, notes = tuple(details["reasons"]), tuple(details.get("notes", ()))
    return Spectra(arrays, reasons, details["error"], notes, dataset.fields[0])


def read_realisation(store: Store, dataset: Dataset, realisation: int, *, with_alm: bool = False) -> dict[str, Spectra]:
    """Return the current results of a realisation, by method. Only those that keep maps have `alm`."""
    paths, results = finished_methods(store, dataset, realisation), dict[str, Spectra]()
    for path in set(paths.values()):
        with Record(path) as record:
            results |= {
                key: read_spectra(record, dataset, key, with_alm=with_alm) for key in paths if paths[key] == path
            }
    return {key: results[key] for key in dataset.reported if key in results}


def require_whole(dataset: Dataset, realisation: int, results: Mapping[str, Spectra]) -> None:
    """Stop unless every method has a result, even a failed one."""
    if len(results) < len(dataset.reported):
        raise CmilcError(
            f"some results of realisation {realisation} of {dataset.name} are missing or damaged. Run the same "
            "command again to remake them."
        )
