"""The rule `report`: the figures with their tables, and the page that shows them."""

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.tables import read_manifest, remove_outputs, write_manifest
from cmilc_hpc.report import page
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Replace the figures and the page."""
    store, output, summary = step.store, step.store.output(step.job), step.path("summary")
    manifest = read_manifest(summary)
    if manifest.get("stamp") != store.stamp(Job("summary")):
        raise CmilcError(f"{summary} has changed. Run the same command again to remake it.")
    remove_outputs(output)
    text, figures = page.build(store, read_summary(summary), manifest["warnings"])
    write_text(output, text)
    write_manifest(output, store.stamp(step.job), store.provenance(step.job), others=figures)
