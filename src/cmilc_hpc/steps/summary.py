"""The `summary` rule: every dataset's table in one."""

from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.tables import read_receipt, write_receipt, write_table
from cmilc_hpc.steps.context import Step
from cmilc_hpc.summary import COLUMNS, INCOMPLETE, read_summary


def run(step: Step, *, salvage: bool = False) -> None:
    """Join the tables. With `salvage`, they may be incomplete."""
    graph, rows, warnings = step.graph, [], []
    for job in graph.needs(step.job):
        receipt = read_receipt(graph.output(job))
        if receipt.get("stamp") not in (graph.stamp(job), INCOMPLETE if salvage else ""):
            raise CmilcError(f"{graph.output(job)} has changed. Run the same command again to remake it.")
        rows += read_summary(graph.output(job))
        warnings += receipt["warnings"]
    write_table(graph.output(step.job), COLUMNS, rows)
    stamp = INCOMPLETE if salvage else graph.stamp(step.job)
    write_receipt(graph.output(step.job), stamp, graph.provenance(step.job), warnings=warnings)
