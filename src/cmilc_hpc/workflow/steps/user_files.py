"""Reading the user's own files, each of which must be as it was when the run was planned."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cmilc_hpc.checks.observing import observe_template
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_headers import temperature_beside
from cmilc_hpc.io.maps import read_alm, read_map
from cmilc_hpc.pipeline.inputs import ChannelInputs
from cmilc_hpc.pipeline.simulated import Noise, observe_noise
from cmilc_hpc.pipeline.temperature import Temperatures
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.spectra import footprints


def _unchanged(source: Source) -> MapFile:
    with suppress(OSError):
        if Source.of(source.file).fingerprint == source.fingerprint:
            return source.file
    raise CmilcError(f"{source.file.label} has changed since the run began. Run the same command again.")


def channel_inputs(dataset: Dataset, key: str) -> ChannelInputs:
    """Return a channel's files. Each component is read in uK_CMB, as a map or as harmonic coefficients."""

    def read(component: str) -> Array:
        source, band = dataset.maps[key][component], dataset.channels[key].band
        if source.file.kind == "alm":
            return read_alm(_unchanged(source), band, dataset.analysis.lmax)
        return read_map(_unchanged(source), band, source.origin().precision(dataset.analysis))

    return ChannelInputs(dataset.origins(key), read)


def temperatures_of(dataset: Dataset) -> Temperatures:
    """Return what reads a channel's I: that of its total, or else of its first split or its CMB."""

    def read(key: str) -> tuple[Origin, Array] | None:
        sources = dataset.maps[key]
        source = next(sources[name] for name in ("total", *SPLITS, "cmb") if name in sources)
        if (file := temperature_beside(_unchanged(source))) is None:
            return None
        band = dataset.channels[key].band
        values = read_alm(file, band, dataset.analysis.lmax) if file.kind == "alm" else read_map(file, band, np.float32)
        return source.origin(), values

    return read


def file_noise(dataset: Dataset, hits: Array | None) -> Noise:
    """Return what gives a simulated channel its noise from the user's files, if there are any."""
    return lambda form, key: observe_noise(form, channel_inputs(dataset, key), hits)


def read_lensing_templates(dataset: Dataset, hits: Array | None) -> dict[str, Array]:
    """Return by name the B modes of the dataset's lensing template, if it has one."""
    if (source := dataset.lensing_template) is None:
        return {}
    file, analysis = _unchanged(source), dataset.analysis
    values = read_alm(file, None, analysis.lmax) if file.kind == "alm" else read_map(file, None, analysis.real)
    return {"file": observe_template(values, source.origin(), analysis, hits)}


def read_weight(source: Source) -> tuple[Origin, Array]:
    """Return a mask, a hit map or a tracer."""
    return source.origin(), read_map(_unchanged(source), None, np.float32)[0]


def read_hit_maps(dataset: Dataset) -> Iterator[Array]:
    """Yield each of the footprints' hit maps, in the dataset's frame and at its resolution."""
    for source in dataset.hit_maps:
        origin, values = read_weight(source)
        yield footprints.hit_map(values, origin, dataset.analysis.frame, dataset.mask_nside)
