# cMILC, from frequency maps to r. The config is described in docs/config.md.

from pathlib import Path

from cmilc_hpc.workflow.bridge import Run

cmilc = Run(workflow, configs=Path(workflow.basedir) / "config")


wildcard_constraints:
    dataset="[^/]+",
    realisation=r"\d+",
    channel="[^/]+",
    scale=r"\d+",
    method="[^/]+",
    batch=r"\d+",


rule all:
    input:
        cmilc.output("summary"),
        cmilc.output("report"),


include: "workflow/rules/skies.smk"
include: "workflow/rules/cleaning.smk"
include: "workflow/rules/results.smk"
