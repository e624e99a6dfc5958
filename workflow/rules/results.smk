# From bandpowers to r, the report, and the search for a better method.


rule likelihood:
    """Fit r for each method, delensing level and realisation of a dataset, by each likelihood that it allows."""
    input:
        spectra=files(rules.recombine.output.spectra, when=is_single, realisation=realisations, method=methods),
        tracers=files(
            rules.trace.output.tracers, when=lambda w: is_single(w) and dataset(w).is_traced, realisation=realisations
        ),
        lensing_template=files(
            rules.lensing_template.output.alm, when=lambda w: is_single(w) and dataset(w).lensing_template
        ),
        weights=files(WEIGHTS, when=lambda w: dataset(w).keeps_weights),
        batches=files(rules.ensemble.output.batch, batch=batches),
        suite=results_of_suite,
        mask=files(rules.mask.output.mask),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("likelihood"),
    output:
        table=f"{OUTDIR}/{{dataset}}/summary.csv",
        manifest=update(f"{OUTDIR}/{{dataset}}/summary.json"),
        details=files_of_likelihoods(),
    log:
        f"{OUTDIR}/logs/likelihood/{{dataset}}.log",
    threads: threads_of("likelihood")
    resources:
        **resources_of("likelihood"),
    params:
        stamp=stamp_of("likelihood"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} likelihood --dataset {wildcards.dataset}"
        " --stamp {params.stamp} --log {log:q}"


rule summary:
    """Join the datasets' tables."""
    input:
        tables=files(rules.likelihood.output.table, dataset=list(PLAN.datasets)),
        stale=if_stale("summary"),
    output:
        table=report(f"{OUTDIR}/summary.csv", category="Results"),
        manifest=f"{OUTDIR}/summary.json",
    log:
        f"{OUTDIR}/logs/summary/summary.log",
    localrule: True
    threads: threads_of("summary")
    resources:
        **resources_of("summary"),
    params:
        stamp=stamp_of("summary"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} summary"
        " --tables {input.tables:q}"
        " --stamp {params.stamp} --log {log:q}"


refuse_prefix(rules.summary.output.table)


rule report:
    """Draw the figures and write the page that shows them."""
    input:
        summary=rules.summary.output.table,
        stale=if_stale("report"),
    output:
        page=report(f"{OUTDIR}/report.html", category="Results"),
        manifest=update(f"{OUTDIR}/report.json"),
        figures=folder("figures", "report.html"),
    log:
        f"{OUTDIR}/logs/report/report.log",
    localrule: True
    threads: threads_of("report")
    resources:
        **resources_of("report"),
    params:
        stamp=stamp_of("report"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} report"
        " --summary {input.summary:q}"
        " --stamp {params.stamp} --log {log:q}"


rule tune:
    """Search for the method of lowest delta_r, with the training skies divided among MPI ranks. `cmilc tune` runs this."""
    input:
        foregrounds=files(rules.foregrounds.output.foregrounds, dataset=[one.folder for one in TRAINING if one.sky]),
        needlets=training_needlets,
        shared=files(rules.shared.output.shared, dataset=[one.folder for one in TRAINING if one.reads_suite]),
        screened=files(rules.screen.output.survey, dataset=[one.folder for one in TRAINING if one.reads_suite]),
        mask=files(rules.mask.output.mask, dataset=[one.folder for one in TRAINING]),
        footprint=files(rules.footprint.output.footprint, dataset=[one.folder for one in TRAINING if one.has_footprint]),
        stale=if_stale("tune"),
    output:
        method=f"{OUTDIR}/tuned.h5",
    log:
        f"{OUTDIR}/logs/tune/tune.log",
    threads: threads_of("tune")
    resources:
        **resources_of("tune"),
    params:
        stamp=stamp_of("tune"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} tune"
        " --foregrounds {input.foregrounds:q} --needlets {input.needlets:q} --mask {input.mask:q}"
        " --shared {input.shared:q} --survey {input.screened:q} --footprint {input.footprint:q} --out {output.method:q}"
        " --stamp {params.stamp} --log {log:q}"
