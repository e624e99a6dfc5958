"""The `summary` rule: every dataset's table in one."""

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.tables import read_manifest, write_manifest, write_table
from cmilc_hpc.results.summary import COLUMNS, INCOMPLETE, read_summary
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step, *, salvage: bool = False) -> None:
    """Join the tables. With `salvage`, they may be incomplete."""
    graph, rows, warnings = step.graph, [], []
    for job in graph.needs(step.job):
        manifest = read_manifest(graph.output(job))
        if manifest.get("stamp") not in (graph.stamp(job), INCOMPLETE if salvage else ""):
            raise CmilcError(f"{graph.output(job)} has changed. Run the same command again to remake it.")
        rows += read_summary(graph.output(job))
        warnings += manifest["warnings"]
    write_table(graph.output(step.job), COLUMNS, rows)
    stamp = INCOMPLETE if salvage else graph.stamp(step.job)
    write_manifest(graph.output(step.job), stamp, graph.provenance(step.job), warnings=warnings)
