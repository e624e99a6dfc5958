# What is on the sky, and where it is observed.


use rule step as templates with:
    """Download PySM's templates on the machine that started the run, as compute nodes may be offline."""
    input:
        **inputs_of("templates"),
    output:
        done=output_of("templates"),
    log:
        log_of("templates"),
    localrule: True


use rule step as footprint with:
    """Find the sky that all channels see, from their hit maps and their grids."""
    input:
        **inputs_of(
            "footprint",
            hits=user_files(lambda dataset, _: dataset.hit_maps),
        ),
    output:
        footprint=output_of("footprint"),
    log:
        log_of("footprint"),


use rule step as foregrounds with:
    """Compute what each channel sees of the Galaxy, once for all realisations."""
    input:
        **inputs_of(
            "foregrounds",
            templates=made_by("templates"),
            maps=user_files(lambda dataset, _: [maps.get("foregrounds") for maps in dataset.maps.values()]),
            footprint=made_by("footprint"),
        ),
    output:
        foregrounds=output_of("foregrounds"),
    log:
        log_of("foregrounds"),


use rule step as shared with:
    """Transform, once, the maps that all the realisations of a suite share."""
    input:
        **inputs_of(
            "shared",
            maps=user_files(lambda dataset, _: dataset.sources),
            footprint=made_by("footprint"),
        ),
    output:
        shared=output_of("shared"),
    log:
        log_of("shared"),


use rule step as simulate with:
    """Draw the CMB and the noise of one realisation, and add them to one channel's foregrounds."""
    input:
        **inputs_of(
            "simulate",
            foregrounds=made_by("foregrounds"),
            noise=user_files(lambda dataset, job: dataset.maps[job.channel].values()),
            footprint=made_by("footprint"),
        ),
    output:
        alm=output_of("simulate"),
    log:
        log_of("simulate"),
    group:
        group_of("simulate")
