# From the needlet maps to the cleaned map and the spectra of each method.


use rule step as local_pivots with:
    """Fit the spectra of each pixel's dust and synchrotron, for the methods that move them to common pivots."""
    input:
        **inputs_of(
            "local_pivots",
            needlets=made_by("transform"),
            without_sources=made_by("without_sources"),
            footprint=made_by("footprint"),
        ),
    output:
        moved=output_of("local_pivots"),
    log:
        log_of("local_pivots"),


use rule step as solve with:
    """Find and apply every method's weights in one needlet scale, over MPI ranks."""
    input:
        **inputs_of(
            "solve",
            needlets=made_by("transform", channel=edges.channels_of_scale),
            without_sources=made_by("without_sources"),
            local_pivots=made_by("local_pivots"),
            screened=made_by("screen"),
            mask=made_by("mask", when=edges.needs_mask),
            weights=made_by("weights", dataset=edges.weights_from),
            footprint=made_by("footprint"),
            tracers=user_files(lambda dataset, _: dataset.tracers.values()),
        ),
    output:
        scale=output_of("solve"),
    log:
        log_of("solve"),
    resources:
        **resources_of(uses_mpi=True),


use rule step as weights with:
    """Keep every method's weights, for the datasets that are cleaned with them."""
    input:
        **inputs_of(
            "weights",
            scales=made_by("solve", realisation=edges.first),
        ),
    output:
        weights=output_of("weights"),
    log:
        log_of("weights"),
    localrule: True


use rule step as recombine with:
    """Add up one method's scales into its map, and measure its bandpowers."""
    input:
        **inputs_of(
            "recombine",
            scales=made_by("solve", unless_finished=True),
            mask=made_by("mask", unless_finished=True),
            footprint=made_by("footprint"),
        ),
    output:
        spectra=output_of("recombine"),
        map=output_of("ensemble_map"),
    log:
        log_of("recombine"),
    group:
        group_of("recombine")


use rule step as robust with:
    """Clean the channels' large scales in two ways, and measure the cross-spectrum from which the result comes."""
    input:
        **inputs_of(
            "robust",
            needlets=made_by("transform"),
            without_sources=made_by("without_sources"),
            lensing_template=made_by("lensing_template"),
            mask=made_by("mask"),
            footprint=made_by("footprint"),
        ),
    output:
        spectra=output_of("robust"),
    log:
        log_of("robust"),
    group:
        group_of("robust")


use rule step as ensemble with:
    """Simulate or read, transform, solve and recombine a batch of realisations in memory, one per MPI rank at a time.

    Each finished realisation is a checkpoint, which must outlive a failed batch, and so is not declared here.
    """
    input:
        **inputs_of(
            "ensemble",
            foregrounds=made_by("foregrounds"),
            shared=made_by("shared"),
            screened=made_by("screen"),
            weights=made_by("weights", dataset=edges.weights_from),
            mask=made_by("mask"),
            footprint=made_by("footprint"),
            tracers=user_files(lambda dataset, _: dataset.tracers.values()),
        ),
    output:
        batch=output_of("ensemble"),
    log:
        log_of("ensemble"),
    resources:
        **resources_of(uses_mpi=True),


use rule step as ensemble_map with:
    """Stand for a map that `ensemble` wrote beside a checkpoint. If it is forced, write the map again from that."""
    input:
        **inputs_of(
            "ensemble_map",
            batch=made_by("ensemble", batch=edges.batch_of_realisation, unless_finished=True),
            footprint=made_by("footprint"),
        ),
    output:
        map=output_of("ensemble_map"),
    log:
        log_of("ensemble_map"),
    wildcard_constraints:
        dataset="|".join(map(re.escape, ENSEMBLES)) or "(?!)",
    group:
        group_of("ensemble_map")


ruleorder: ensemble_map > recombine
