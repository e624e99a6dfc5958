"""The `report` rule: the figures with their tables, and the page that shows them."""

from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.atomic import write_text
from cmilc_hpc.files.tables import read_receipt, remove_outputs, write_receipt
from cmilc_hpc.jobs import Job
from cmilc_hpc.report import page
from cmilc_hpc.steps.context import Step
from cmilc_hpc.summary import read_summary


def run(step: Step) -> None:
    """Replace the figures and the page."""
    graph, output = step.graph, step.graph.output(step.job)
    summary = graph.output(Job("summary"))
    receipt = read_receipt(summary)
    if receipt.get("stamp") != graph.stamp(Job("summary")):
        raise CmilcError(f"{summary} has changed. Run the same command again to remake it.")
    remove_outputs(output)
    text, figures = page.build(graph, read_summary(summary), receipt["warnings"])
    write_text(output, text)
    write_receipt(output, graph.stamp(step.job), graph.provenance(step.job), others=figures)
