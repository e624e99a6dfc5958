"""The realisations of a suite of files: what they share, reading one, and checking the first."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace

from cmilc_hpc.common import Array, CmilcError, is_lasting
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.io.numbered import fingerprint_of
from cmilc_hpc.pipeline.inputs import Prepared, ScreenedMaps, Transforms, prepare_channels, prepare_map, screen
from cmilc_hpc.pipeline.setup import Components
from cmilc_hpc.results import stored
from cmilc_hpc.sky.inputs import ChannelSample
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.user_files import channel_inputs, temperatures_of

Shared = Mapping[str, Mapping[str, Prepared]]


def require_unchanged(dataset: Dataset, number: int) -> None:
    """Stop if a realisation's files are not those that its stamp stands for."""
    if dataset.is_suite and fingerprint_of(dataset.places, number) != dataset.fingerprints[number]:
        raise CmilcError("its files have changed since the run began. Run the same command again.")


def realisation_of(dataset: Dataset, number: int) -> Dataset:
    """Return a suite with the files of one realisation, whose headers are read."""

    def at(source: Source) -> Source:
        if source.place is None:
            return source
        if absent := [path for path in source.place.paths(number) if not os.path.lexists(path)]:
            raise CmilcError(f"{absent[0]}: no such file, so this input is missing. Add it, and run again.")
        file, usual = source.place.inspect(number), source.file
        if (file.pixels, file.kind) != (usual.pixels, usual.kind):
            raise CmilcError(f"{file.label} is {file.layout}, but {usual.label} is {usual.layout}. Write it like that.")
        # One file of all realisations is not summed again for each.
        verified = usual.verified and (file.path != usual.path or number == dataset.numbers[0])
        return Source.of(replace(file, verified=verified))

    maps = {key: {name: at(source) for name, source in sources.items()} for key, sources in dataset.maps.items()}
    return replace(dataset, maps=maps, lensing_template=dataset.lensing_template and at(dataset.lensing_template))


def prepare_shared(
    dataset: Dataset, hits: Array | None, transforms: Transforms | None = None
) -> Iterator[tuple[str, dict[str, Prepared]]]:
    """Yield each channel's components that have no {realisation}."""
    for key, sources in dataset.maps.items():
        inputs, names = channel_inputs(dataset, key), [name for name, source in sources.items() if source.place is None]
        yield key, {name: prepare_map(dataset, key, name, inputs, hits, transforms) for name in names}


def read_channels(
    files: Dataset, shared: Shared, hits: Array | None, transforms: Transforms | None = None
) -> tuple[dict[str, Components], list[ChannelSample]]:
    """Return the channels of a dataset of files, or of one realisation, and what the checks need of them."""
    inputs = {key: channel_inputs(files, key) for key in files.channels}
    return prepare_channels(files, inputs, hits, shared, transforms)


def screen_first(dataset: Dataset, shared: Shared, hits: Array | None) -> tuple[ScreenedMaps, dict[int, str]]:
    """Return what was found in the first realisation that passes every check, and why any before it did not.

    If none of a few does, the fault is the suite's.
    """
    rejected: dict[int, str] = {}
    for number in dataset.screened:
        require_unchanged(dataset, number)
        try:
            files = realisation_of(dataset, number)
            samples = read_channels(files, shared, hits)[1]
            origins = list(map(files.origins, files.channels))
            return screen(files, origins, samples, hits, temperatures_of(files)), rejected
        except CmilcError as error:
            if not is_lasting(error):
                raise
            rejected[number] = str(error)
    others = f"\nRealisations {', '.join(map(str, list(rejected)[1:]))} fail too." * (len(rejected) > 1)
    raise CmilcError(next(iter(rejected.values())) + others)


def stored_shared(step: Step) -> Shared:
    """Return what the rule `shared` stored."""
    with step.read("shared") as record:
        return {key: stored.read_prepared(record, key) for key in step.dataset.channels}
