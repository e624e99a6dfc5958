# What is on the sky, and where it is observed.


rule templates:
    """Download PySM's templates on the machine that started the run, as compute nodes may be offline."""
    input:
        stale=if_stale("templates"),
    output:
        done=f"{OUTDIR}/{{dataset}}/templates.h5",
    log:
        f"{OUTDIR}/logs/templates/{{dataset}}.log",
    localrule: True
    threads: threads_of("templates")
    resources:
        **resources_of("templates"),
    params:
        stamp=stamp_of("templates"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} templates --dataset {wildcards.dataset}"
        " --out {output.done:q}"
        " --stamp {params.stamp} --log {log:q}"


rule footprint:
    """Find the sky that all channels see, from their hit maps and their grids."""
    input:
        hits=users(lambda d, w: d.hit_maps),
        stale=if_stale("footprint"),
    output:
        footprint=f"{OUTDIR}/{{dataset}}/footprint.h5",
    log:
        f"{OUTDIR}/logs/footprint/{{dataset}}.log",
    threads: threads_of("footprint")
    resources:
        **resources_of("footprint"),
    params:
        stamp=stamp_of("footprint"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} footprint --dataset {wildcards.dataset}"
        " --out {output.footprint:q}"
        " --stamp {params.stamp} --log {log:q}"


rule foregrounds:
    """Compute what each channel sees of the Galaxy, once for all realisations."""
    input:
        templates=files(rules.templates.output.done, when=lambda w: dataset(w).galaxy.downloads),
        maps=users(lambda d, w: [maps.get("foregrounds") for maps in d.maps.values()]),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("foregrounds"),
    output:
        foregrounds=f"{OUTDIR}/{{dataset}}/foregrounds.h5",
    log:
        f"{OUTDIR}/logs/foregrounds/{{dataset}}.log",
    threads: threads_of("foregrounds")
    resources:
        **resources_of("foregrounds"),
    params:
        stamp=stamp_of("foregrounds"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} foregrounds --dataset {wildcards.dataset}"
        " --footprint {input.footprint:q} --out {output.foregrounds:q}"
        " --stamp {params.stamp} --log {log:q}"


rule shared:
    """Transform, once, the maps that all the realisations of a suite share."""
    input:
        maps=users(lambda d, w: [source for maps in d.maps.values() for source in maps.values()]),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("shared"),
    output:
        shared=f"{OUTDIR}/{{dataset}}/shared.h5",
    log:
        f"{OUTDIR}/logs/shared/{{dataset}}.log",
    threads: threads_of("shared")
    resources:
        **resources_of("shared"),
    params:
        stamp=stamp_of("shared"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} shared --dataset {wildcards.dataset}"
        " --footprint {input.footprint:q} --out {output.shared:q}"
        " --stamp {params.stamp} --log {log:q}"


rule simulate:
    """Draw the CMB and the noise of one realisation, and add them to one channel's foregrounds."""
    input:
        foregrounds=files(rules.foregrounds.output.foregrounds),
        noise=users(lambda d, w: [one for name, one in d.maps[w.channel].items() if name != "foregrounds"]),
        footprint=files(rules.footprint.output.footprint, when=has_footprint),
        stale=if_stale("simulate"),
    output:
        alm=until_used(f"{OUTDIR}/{{dataset}}/{{realisation}}/simulated/{{channel}}.h5"),
    log:
        f"{OUTDIR}/logs/simulate/{{dataset}}/{{realisation}}/{{channel}}.log",
    group:
        "prepare_{dataset}_{realisation}"
    threads: threads_of("simulate")
    resources:
        **resources_of("simulate"),
    params:
        stamp=stamp_of("simulate"),
        launch=launch,
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} simulate --dataset {wildcards.dataset} --realisation {wildcards.realisation} --channel {wildcards.channel}"
        " --foregrounds {input.foregrounds:q} --footprint {input.footprint:q} --out {output.alm:q}"
        " --stamp {params.stamp} --log {log:q}"
