"""`cmilc check --maps`: the checks of the maps' values alone, in this process and with no file written."""

from collections.abc import Iterator, Mapping

from cmilc_hpc.checks.calibration_words import channel_table
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.pipeline.inputs import screen
from cmilc_hpc.pipeline.masks import make_footprint
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.user_files import read_hit_maps, temperatures_of


def check_maps(fields: Mapping[str, Dataset]) -> Iterator[str]:
    """Yield what the checks find in a dataset of files, or raise CmilcError for a fault that would stop a run."""
    for field, dataset in fields.items():
        # E is checked along with B.
        if field != "E" or "B" not in fields:
            yield from _check_field(dataset)


def _check_field(dataset: Dataset) -> Iterator[str]:
    hits = None
    if dataset.has_footprint:
        hits = make_footprint(dataset, read_hit_maps(dataset), dataset.patches).hits
    if dataset.is_suite:
        screened, rejected = suites.screen_first(dataset, dict(suites.prepare_shared(dataset, hits)), hits)
        yield from (f"warning: dataset {dataset.name}: realisation {n} will fail: {why}" for n, why in rejected.items())
    else:
        samples = suites.read_channels(dataset, {}, hits)[1]
        screened = screen(
            dataset, list(map(dataset.origins, dataset.channels)), samples, hits, temperatures_of(dataset)
        )
    columns = channel_table(screened.inspection.arrays, list(dataset.channels.values()))
    widths = [max(map(len, column)) for column in columns]
    yield f"dataset {dataset.name}: the maps' values" + " in T" * (dataset.stokes and dataset.analysis.field == "T")
    yield from (f"  {line}" for line in screened.inspection.summary)
    yield from (f"  Tested: {test}." for test in screened.inspection.tests)
    yield from ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True))
    yield from (f"warning: {line}" for line in dataset.named(screened.warnings))
