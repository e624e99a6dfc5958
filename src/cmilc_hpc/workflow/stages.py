"""Every stage, by the name of its rule, in the order in which a run goes through them."""

from cmilc_hpc.workflow.steps import bandpowers, channel_spectra, cleaning, ensemble, preparing, results, skies, tuning

STAGES = {
    stage.rule: stage
    for stage in (
        skies.templates,
        skies.footprint,
        skies.foregrounds,
        skies.simulate,
        preparing.transform,
        preparing.checksums,
        skies.shared,
        preparing.screen,
        preparing.without_sources,
        preparing.mask,
        preparing.lensing_template,
        preparing.trace,
        cleaning.local_pivots,
        cleaning.solve,
        cleaning.weights,
        cleaning.recombine,
        cleaning.robust,
        ensemble.ensemble,
        ensemble.ensemble_map,
        channel_spectra.channel_spectra,
        results.likelihood,
        bandpowers.fit_bandpowers,
        results.summary,
        results.report,
        tuning.tune,
    )
}
