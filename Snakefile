# cMILC, from frequency maps to r. The config is described in docs/config.md.

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"


rule all:
    input:
        summary=f"{OUTDIR}/summary.csv",
        report=f"{OUTDIR}/report.html",
        ensemble_maps=finished_ensemble_maps,


include: "workflow/rules/skies.smk"
include: "workflow/rules/cleaning.smk"
include: "workflow/rules/results.smk"


# A workflow that uses this one as a module keeps its own handlers, and its own lock.
onstart:
    RUN.start()


onsuccess:
    RUN.end(succeeded=True)


onerror:
    RUN.end(succeeded=False)
