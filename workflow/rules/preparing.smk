# The channels' needlet maps, their checks, the mask and the templates.


use rule step as transform with:
    """Take one channel from Q and U to B, to the common beam, and into needlet scales."""
    input:
        **inputs_of(
            "transform",
            maps=user_files(lambda dataset, job: [] if dataset.sky else dataset.maps[job.channel].values()),
            simulated=made_by("simulate"),
            footprint=made_by("footprint", when=edges.is_from_files),
        ),
    output:
        needlets=output_of("transform"),
    log:
        log_of("transform"),
    group:
        group_of("transform")


use rule step as checksums with:
    """Find the SHA-256 sums of a sky's maps, for the record of the run."""
    input:
        **inputs_of("checksums", maps=user_files(lambda dataset, _: dataset.sources)),
    output:
        checksums=output_of("checksums"),
    log:
        log_of("checksums"),
    group:
        group_of("checksums")


use rule step as screen with:
    """Check the input maps against each other and the CMB, and stop on a gross fault before any weights are found."""
    input:
        **inputs_of(
            "screen",
            needlets=made_by("transform"),
            shared=made_by("shared"),
            footprint=made_by("footprint"),
        ),
    output:
        survey=output_of("screen"),
    log:
        log_of("screen"),
    group:
        group_of("screen")


use rule step as without_sources with:
    """Take the point sources that `screen` found off every map of every channel."""
    input:
        **inputs_of(
            "without_sources",
            needlets=made_by("transform"),
            screened=made_by("screen"),
        ),
    output:
        needlets=output_of("without_sources"),
    log:
        log_of("without_sources"),
    group:
        group_of("without_sources")


use rule step as mask with:
    """Make the spectra's mask and its MASTER matrices, once for all methods and realisations."""
    input:
        **inputs_of(
            "mask",
            mask=user_files(lambda dataset, _: dataset.masks),
            screened=made_by("foregrounds", "screen"),
            level=made_by("foregrounds", "shared", "screen", dataset=edges.mask_source, when=edges.holds_level),
            footprint=made_by("footprint"),
        ),
    output:
        mask=output_of("mask"),
    log:
        log_of("mask"),


use rule step as lensing_template with:
    """Take the user's map of lensing B modes to harmonics, at the beam of the cleaned maps."""
    input:
        **inputs_of(
            "lensing_template",
            template=user_files(lambda dataset, _: [dataset.lensing_template]),
            footprint=made_by("footprint"),
        ),
    output:
        alm=output_of("lensing_template"),
    log:
        log_of("lensing_template"),


use rule step as trace with:
    """Find the combinations of channels that hold foregrounds but no CMB, from which the residual is modelled."""
    input:
        **inputs_of(
            "trace",
            needlets=made_by("transform"),
            without_sources=made_by("without_sources"),
            mask=made_by("mask"),
        ),
    output:
        tracers=output_of("trace"),
    log:
        log_of("trace"),
    group:
        group_of("trace")
