# cMILC, from frequency maps to r. The config is described in docs/config.md, and the rules in docs/architecture.md.

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"


rule all:
    input:
        summary=output_of("summary"),
        report=output_of("report"),
        ensemble_maps=finished_ensemble_maps,


include: "workflow/rules/step.smk"
include: "workflow/rules/skies.smk"
include: "workflow/rules/preparing.smk"
include: "workflow/rules/cleaning.smk"
include: "workflow/rules/results.smk"


RUN.freeze()


# A workflow that uses this one as a module keeps its own handlers, and its own lock.
onstart:
    RUN.start()


onsuccess:
    RUN.end(succeeded=True)


onerror:
    RUN.end(succeeded=False)
