"""The job graph outside a run, as `cmilc status` and the like need it. Snakemake reads the rules for their edges."""

import tempfile
from functools import cache
from pathlib import Path

from cmilc_hpc.config.plan import Outputs, Parallelism, Plan
from cmilc_hpc.workflow.edges import STATED, Edges
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.settings import workflow_root
from cmilc_hpc.workflow.sizing.site import Site

# Given this config, the Snakefile plans no run.
ONLY_THE_RULES = {"read": "only the rules"}


class NoRun:
    """Takes the place of a `Run` while the rules are only read."""

    outdir, site = "results", Site.local(1)
    plan = Plan(Path(outdir), {}, (), Outputs(True, False, 0), Parallelism(None, None, 1, 1), ())

    def freeze(self) -> None:
        """There are no jobs to read the plan."""


@cache
def _edges() -> Edges:
    from snakemake.api import SnakemakeApi
    from snakemake.settings.types import ConfigSettings, ResourceSettings

    with tempfile.TemporaryDirectory() as folder, SnakemakeApi() as api:
        settings = ResourceSettings(cores=1), ConfigSettings(config=ONLY_THE_RULES)
        api.workflow(*settings, snakefile=workflow_root() / "Snakefile", workdir=Path(folder)).dag()
    return STATED


def graph_of(plan: Plan) -> Graph:
    """Return the jobs and the results folder of a plan."""
    return Graph(plan, _edges())
