# From frequency maps to the cleaned map of each method.


# `solve` takes these from another dataset, whose own `solve` comes before them.
WEIGHTS = f"{OUTDIR}/{{dataset}}/weights.h5"


rule transform:
    """Take one channel from Q and U to B, to the common beam, and into needlet scales."""
    input:
        maps=users(lambda d, w: d.maps[w.channel].values() if is_from_files(w) else []),
        simulated=files(rules.simulate.output.alm, when=is_simulated),
        footprint=files(rules.footprint.output.footprint, when=lambda w: is_from_files(w) and has_footprint(w)),
        stale=if_stale("transform"),
    output:
        needlets=until_used(f"{OUTDIR}/{{dataset}}/{{realisation}}/needlets/{{channel}}.h5"),
    log:
        f"{OUTDIR}/logs/transform/{{dataset}}/{{realisation}}/{{channel}}.log",
    group:
        "prepare_{dataset}_{realisation}"
    threads: threads_of("transform")
    resources:
        **resources_of("transform"),
    params:
        scales=scales_of_channel,
        stamp=stamp_of("transform"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} transform --dataset {wildcards.dataset} --realisation {wildcards.realisation} --channel {wildcards.channel}"
        " --simulated {input.simulated:q} --footprint {input.footprint:q} --scales {params.scales}"
        " --out {output.needlets:q}"
        " --stamp {params.stamp} --log {log:q}"


rule screen:
    """Check the input maps against each other and against the CMB, and stop on a gross fault before any weights are found."""
    input:
        needlets=files(rules.transform.output.needlets, when=is_single, realisation=first_realisation, channel=channels),
        shared=files(rules.shared.output.shared, when=reads_suite),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("screen"),
    output:
        survey=f"{OUTDIR}/{{dataset}}/screen.h5",
    log:
        f"{OUTDIR}/logs/screen/{{dataset}}.log",
    group:
        "prepare_{dataset}_0000"
    threads: threads_of("screen")
    resources:
        **resources_of("screen"),
    params:
        stamp=stamp_of("screen"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} screen --dataset {wildcards.dataset}"
        " --needlets {input.needlets:q} --shared {input.shared:q} --footprint {input.footprint:q} --out {output.survey:q}"
        " --stamp {params.stamp} --log {log:q}"


rule mask:
    """Make the spectra's mask and its MASTER matrices, once for all methods and realisations."""
    input:
        mask=users(lambda d, w: d.masks),
        survey=branch(is_simulated, files(rules.foregrounds.output.foregrounds), files(rules.screen.output.survey)),
        level=foregrounds_level,
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("mask"),
    output:
        mask=f"{OUTDIR}/{{dataset}}/mask.h5",
    log:
        f"{OUTDIR}/logs/mask/{{dataset}}.log",
    priority: longest_first("mask")
    threads: threads_of("mask")
    resources:
        **resources_of("mask"),
    params:
        stamp=stamp_of("mask"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} mask --dataset {wildcards.dataset}"
        " --survey {input.survey:q} --level {input.level:q} --footprint {input.footprint:q} --out {output.mask:q}"
        " --stamp {params.stamp} --log {log:q}"


rule lensing_template:
    """Take the user's map of lensing B modes to harmonics, at the beam of the cleaned maps."""
    input:
        template=users(lambda d, w: [d.lensing_template]),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("lensing_template"),
    output:
        alm=f"{OUTDIR}/{{dataset}}/lensing_template.h5",
    log:
        f"{OUTDIR}/logs/lensing_template/{{dataset}}.log",
    threads: threads_of("lensing_template")
    resources:
        **resources_of("lensing_template"),
    params:
        stamp=stamp_of("lensing_template"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} lensing_template --dataset {wildcards.dataset}"
        " --footprint {input.footprint:q} --out {output.alm:q}"
        " --stamp {params.stamp} --log {log:q}"


rule trace:
    """Find the combinations of channels that hold foregrounds but no CMB, from which the residual is modelled."""
    input:
        needlets=files(rules.transform.output.needlets, channel=channels),
        mask=files(rules.mask.output.mask),
        stale=if_stale("trace"),
    output:
        tracers=f"{OUTDIR}/{{dataset}}/{{realisation}}/tracers.h5",
    log:
        f"{OUTDIR}/logs/trace/{{dataset}}/{{realisation}}.log",
    group:
        "finish_{dataset}_{realisation}"
    threads: threads_of("trace")
    resources:
        **resources_of("trace"),
    params:
        stamp=stamp_of("trace"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} trace --dataset {wildcards.dataset} --realisation {wildcards.realisation}"
        " --needlets {input.needlets:q} --mask {input.mask:q} --out {output.tracers:q}"
        " --stamp {params.stamp} --log {log:q}"


rule solve:
    """Find and apply every method's weights in one needlet scale, over MPI ranks."""
    input:
        needlets=files(rules.transform.output.needlets, channel=channels_of_scale),
        screened=files(rules.screen.output.survey, when=is_from_files),
        mask=files(rules.mask.output.mask, when=lambda w: dataset(w).needs_mask),
        weights=files(WEIGHTS, when=borrows, dataset=lender),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        tracers=users(lambda d, w: d.tracers.values()),
        stale=if_stale("solve"),
    output:
        scale=until_used(f"{OUTDIR}/{{dataset}}/{{realisation}}/scales/{{scale}}.h5"),
    log:
        f"{OUTDIR}/logs/solve/{{dataset}}/{{realisation}}/{{scale}}.log",
    priority: longest_first("solve")
    threads: threads_of("solve")
    resources:
        **resources_of("solve"),
    params:
        methods=methods,
        stamp=stamp_of("solve"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} solve --dataset {wildcards.dataset} --realisation {wildcards.realisation} --scale {wildcards.scale}"
        " --needlets {input.needlets:q} --mask {input.mask:q} --footprint {input.footprint:q}"
        " --weights {input.weights:q} --methods {params.methods} --out {output.scale:q}"
        " --stamp {params.stamp} --log {log:q}"


rule weights:
    """Keep every method's weights, for the datasets that are cleaned with them."""
    input:
        scales=files(rules.solve.output.scale, realisation=first_realisation, scale=scales),
        stale=if_stale("weights"),
    output:
        weights=WEIGHTS,
    log:
        f"{OUTDIR}/logs/weights/{{dataset}}.log",
    localrule: True
    threads: threads_of("weights")
    resources:
        **resources_of("weights"),
    params:
        stamp=stamp_of("weights"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} weights --dataset {wildcards.dataset}"
        " --scales {input.scales:q} --out {output.weights:q}"
        " --stamp {params.stamp} --log {log:q}"


rule recombine:
    """Add up one method's scales into its map, and measure its bandpowers."""
    input:
        scales=unless_finished(files(rules.solve.output.scale, scale=scales)),
        mask=files(rules.mask.output.mask),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("recombine"),
    output:
        spectra=f"{OUTDIR}/{{dataset}}/{{realisation}}/spectra/{{method}}.h5",
        map=f"{OUTDIR}/{{dataset}}/{{realisation}}/maps/{{method}}.fits",
    log:
        f"{OUTDIR}/logs/recombine/{{dataset}}/{{realisation}}/{{method}}.log",
    group:
        "finish_{dataset}_{realisation}"
    threads: threads_of("recombine")
    resources:
        **resources_of("recombine"),
    params:
        stamp=stamp_of("recombine"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} recombine --dataset {wildcards.dataset} --realisation {wildcards.realisation} --method {wildcards.method}"
        " --scales {input.scales:q} --mask {input.mask:q} --footprint {input.footprint:q}"
        " --out {output.spectra:q} --map {output.map:q}"
        " --stamp {params.stamp} --log {log:q}"


rule ensemble:
    """Simulate or read, transform, solve and recombine a batch of realisations in memory, one per MPI rank at a time.

    Each finished realisation is a checkpoint, which must outlive a failed batch, and so is not declared here.
    """
    input:
        foregrounds=files(rules.foregrounds.output.foregrounds, when=is_simulated),
        shared=files(rules.shared.output.shared, when=reads_suite),
        screened=files(rules.screen.output.survey, when=reads_suite),
        weights=files(WEIGHTS, when=borrows, dataset=lender),
        mask=files(rules.mask.output.mask),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        tracers=users(lambda d, w: d.tracers.values()),
        stale=if_stale("ensemble"),
    output:
        batch=f"{OUTDIR}/{{dataset}}/ensemble/batch_{{batch}}.h5",
    log:
        f"{OUTDIR}/logs/ensemble/{{dataset}}/{{batch}}.log",
    threads: threads_of("ensemble")
    resources:
        **resources_of("ensemble"),
    params:
        realisations=realisations_of_batch,
        methods=methods,
        stamp=stamp_of("ensemble"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} ensemble --dataset {wildcards.dataset} --batch {wildcards.batch}"
        " --foregrounds {input.foregrounds:q} --mask {input.mask:q} --footprint {input.footprint:q}"
        " --shared {input.shared:q} --survey {input.screened:q} --weights {input.weights:q}"
        " --realisations {params.realisations} --methods {params.methods} --out {output.batch:q}"
        " --stamp {params.stamp} --log {log:q}"


rule ensemble_map:
    """Stand for a map that `ensemble` wrote beside a checkpoint. If it is forced, write the map again from that."""
    input:
        batch=files(rules.ensemble.output.batch, batch=batch_of_realisation),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
    output:
        map=f"{OUTDIR}/{{dataset}}/{{realisation}}/maps/{{method}}.fits",
    log:
        f"{OUTDIR}/logs/ensemble_map/{{dataset}}/{{realisation}}/{{method}}.log",
    wildcard_constraints:
        dataset="|".join(map(re.escape, ENSEMBLES)) or "(?!)",
    group:
        "finish_{dataset}_{realisation}"
    threads: threads_of("ensemble_map")
    resources:
        **resources_of("ensemble_map"),
    params:
        stamp=stamp_of("ensemble_map"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} ensemble_map --dataset {wildcards.dataset} --realisation {wildcards.realisation} --method {wildcards.method}"
        " --footprint {input.footprint:q} --out {output.map:q}"
        " --stamp {params.stamp} --log {log:q}"


ruleorder: ensemble_map > recombine
