"""The `report` rule: the figures with their tables, and the page that shows them."""

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.tables import read_manifest, remove_outputs, write_manifest
from cmilc_hpc.report import page
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Replace the figures and the page."""
    graph, output = step.graph, step.graph.output(step.job)
    summary = graph.output(Job("summary"))
    manifest = read_manifest(summary)
    if manifest.get("stamp") != graph.stamp(Job("summary")):
        raise CmilcError(f"{summary} has changed. Run the same command again to remake it.")
    remove_outputs(output)
    text, figures = page.build(graph, read_summary(summary), manifest["warnings"])
    write_text(output, text)
    write_manifest(output, graph.stamp(step.job), graph.provenance(step.job), others=figures)
