# From bandpowers to r, the report, and the search for a better method.


use rule step as likelihood with:
    """Fit r for each method, delensing level and realisation of a dataset, by each likelihood that it allows."""
    input:
        **inputs_of(
            "likelihood",
            spectra=made_by("recombine", "robust"),
            tracers=made_by("trace"),
            lensing_template=made_by("lensing_template"),
            batches=made_by("ensemble"),
            suite=made_by("mask", "recombine", "ensemble", dataset=edges.suite),
            mask=made_by("mask"),
            footprint=made_by("footprint"),
        ),
    output:
        table=output_of("likelihood"),
        manifest=update(f"{OUTDIR}/{{dataset}}/summary.json"),
        details=files_of_likelihoods(),
    log:
        log_of("likelihood"),


use rule step as fit_bandpowers with:
    """Fit r for each method and realisation of a dataset that has the channels' spectra, and no maps."""
    input:
        **inputs_of("fit_bandpowers", spectra=bandpower_files),
    output:
        table=output_of("fit_bandpowers"),
        manifest=update(f"{OUTDIR}/{{dataset}}/summary.json"),
        details=[f"{OUTDIR}/{{dataset}}/{name}" for name in bandpowers.TABLES if name != bandpowers.SUMMARY],
    log:
        log_of("fit_bandpowers"),
    wildcard_constraints:
        dataset="|".join(map(re.escape, PLAN.bandpowers)) or "(?!)",
    resources:
        **resources_of(uses_mpi=True),


use rule step as channel_spectra with:
    """Write the splits' cross-spectra of all pairs of channels as SACC, in the folder of this name."""
    input:
        **inputs_of(
            "channel_spectra",
            screened=made_by("foregrounds", "screen"),
            mask=made_by("mask"),
            footprint=made_by("footprint"),
        ),
    output:
        table=output_of("channel_spectra"),
        manifest=update(f"{OUTDIR}/{{dataset}}/channel_spectra.json"),
    log:
        log_of("channel_spectra"),


use rule step as summary with:
    """Join the datasets' tables, and see that any weights that are to be kept are there."""
    input:
        **inputs_of(
            "summary",
            tables=made_by("likelihood", "fit_bandpowers"),
            channel_spectra=made_by("channel_spectra"),
            weights=made_by("weights"),
            checksums=made_by("checksums", when=edges.is_first_variation),
        ),
    output:
        table=report(output_of("summary"), category="Results"),
        manifest=update(f"{OUTDIR}/summary.json"),
        result=[report(f"{OUTDIR}/result.csv", category="Results")] if PLAN.has_result else [],
        # The last record stays until the job replaces it, so that unchanged inputs need not be read again.
        others=[update(f"{OUTDIR}/{name}") for name in run_files(PLAN) if name != "result.csv"],
    log:
        log_of("summary"),
    localrule: True
    params:
        **sharing_its_cores("summary"),


refuse_prefix(rules.summary.output.table)


use rule step as report with:
    """Draw the figures and write the page that shows them."""
    input:
        **inputs_of(
            "report",
            summary=made_by("summary"),
        ),
    output:
        page=report(output_of("report"), category="Results"),
        manifest=update(f"{OUTDIR}/report.json"),
        figures=folder("figures", "report.html"),
    log:
        log_of("report"),
    localrule: True
    params:
        **sharing_its_cores("report"),


rule figures:
    """As a target, make the report with a PDF of each figure. `outputs.pdf_figures` does so in every run."""
    input:
        output_of("report"),
    localrule: True


use rule step as tune with:
    """Search for the method of lowest delta_r, with the training skies divided among MPI ranks. `cmilc tune` runs this."""
    input:
        **inputs_of(
            "tune",
            foregrounds=made_by("foregrounds", when=edges.is_training),
            needlets=made_by("transform", when=edges.is_training_map),
            without_sources=made_by("without_sources", when=edges.is_training_map),
            shared=made_by("shared", when=edges.is_training),
            screened=made_by("screen", when=edges.is_training_suite),
            mask=made_by("mask", when=edges.is_training),
            footprint=made_by("footprint", when=edges.is_training),
        ),
    output:
        method=output_of("tune"),
    log:
        log_of("tune"),
    resources:
        **resources_of(uses_mpi=True),
