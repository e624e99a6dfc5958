"""The rule `likelihood`: a dataset's table of r, with its bandpowers and the files of its likelihoods."""

from contextlib import suppress

from cmilc_hpc.checks.masks import patch_warnings
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.records import UnusableRecord
from cmilc_hpc.io.tables import remove_outputs, write_manifest
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.summary import INCOMPLETE
from cmilc_hpc.results.tables import Tables
from cmilc_hpc.workflow.steps.context import Step


def write_unfinished(step: Step) -> None:
    """Write the dataset's table with every row failed, for when even `run` cannot salvage it."""
    tables, output = Tables(step.graph, step.dataset, None), step.graph.output(step.job)
    for realisation in range(step.dataset.realisations):
        tables.add(realisation, {})
    tables.write(output, [])
    write_manifest(output, INCOMPLETE, step.graph.provenance(step.job), warnings=[])


def run(step: Step, *, salvage: bool = False) -> None:
    """Write the dataset's tables. With `salvage`, whatever has not been run is marked as failed."""
    graph, dataset, output = step.graph, step.dataset, step.graph.output(step.job)
    remove_outputs(output)
    with step.read("mask") as record:
        warnings = record.details["warnings"]
    if step.hits is not None:
        counts = [len(keys) for keys in dataset.scale_channels]
        warnings += step.named(patch_warnings(step.hits, dataset.analysis.needlets, counts, dataset.binning.lmin))
    tables = Tables(graph, dataset, step.masks)
    for realisation in range(dataset.realisations):
        results = {}
        with suppress(UnusableRecord):
            results = read_realisation(graph, dataset, realisation)
        if len(results) < len(dataset.methods) and not salvage:
            raise CmilcError(
                f"some results of realisation {realisation} are missing or damaged. Run the same command again to "
                "remake them."
            )
        tables.add(realisation, results)
    own = [name for one in dataset.likelihoods for name, columns in LIKELIHOODS[one].files.items() if columns]
    written = tables.write(output, [output.with_name(name) for name in ("bandpowers.csv", *own)])
    stamp = INCOMPLETE if salvage else graph.stamp(step.job)
    write_manifest(output, stamp, graph.provenance(step.job), written, warnings=warnings)
