"""The `footprint` rule: the hit map on the dataset's pixels, and the weight that the covariances take from it."""

from cmilc_hpc.common.types import Array
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.inputs import inside_footprint, read_weight

COVERAGE_NSIDE = 128
COVERAGE_TAPER_DEG = 5.0


def read_footprint(step: Step, name: str = "hits") -> Array | None:
    """Return the dataset's `hits` or `coverage`, or None if it sees the whole sky."""
    if step.dataset.footprint is None:
        return None
    with step.read("footprint") as record:
        return record[name]


def run(step: Step) -> None:
    """Resample the footprint. A pixel that its edge crosses is left out."""
    dataset, source = step.dataset, step.dataset.footprint
    assert source is not None
    native = read_weight(source, dataset.analysis.frame, source.file.nside)
    hits = healpix.resample(native, Healpix(dataset.nside)) * inside_footprint(native, dataset.nside)
    with step.write() as record:
        record["hits"] = hits
        coarse = healpix.resample(hits, Healpix(min(dataset.nside, COVERAGE_NSIDE)))
        record["coverage"] = masks.footprint_weight(coarse, COVERAGE_TAPER_DEG)
