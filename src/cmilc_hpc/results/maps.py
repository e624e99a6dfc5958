"""The cleaned maps."""

import json
from pathlib import Path

from cmilc_hpc import __version__, pipeline
from cmilc_hpc.common.types import Array
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.maps import write_map, write_no_map
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.spectra.bandpowers import Spectra


def save_map(store: Store, job: Job, path: Path, spectra: Spectra, hits: Array | None, stamp: str = "") -> None:
    """Write the FITS map of a method. If the method failed, the file has only a header, which says why."""
    dataset, analysis = store.dataset(job), store.dataset(job).analysis
    cards: dict[str, str | int | float] = {
        "CREATOR": f"cmilc-hpc {__version__}",
        "METHOD": dataset.methods[job.key].name,
        "FWHM": analysis.fwhm_arcmin,
        "LMAX": analysis.lmax,
        "STAMP": stamp or store.stamp(job),
        "PROVENAN": json.dumps(store.provenance(job)),
    }
    with atomic(path) as temporary:
        if spectra.error:
            write_no_map(temporary, cards | {"FAILED": spectra.error})
            return
        components = store.plan.map_components(dataset)
        maps = pipeline.cleaned_maps(dataset, [spectra.arrays[f"alm/{name}"] for name in components], hits)
        names = [analysis.field, *(name.upper() for name in components[1:])]
        write_map(temporary, maps, names=names, unit="uK_CMB", frame=analysis.frame, cards=cards, pixels=dataset.pixels)
