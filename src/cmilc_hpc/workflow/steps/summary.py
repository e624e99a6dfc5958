"""The rule `summary`: every dataset's table in one."""

from pathlib import Path

from cmilc_hpc.results.tables import join_tables
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Join the tables."""
    join_tables(step.store, list(map(Path, step.arguments["tables"])))
