# Do the pulls of the likelihood `simulated` hold? Each suite of 300 has r = 0, and fits 200 other skies at each r.
# Run this, then validation/validate_simulated.py on it.
outdir: results_validation_simulated
datasets:
  observed: {instrument: litebird, sky: {nside: 32, seed: 300}, simulations: borrowed_total_suite}

  borrowed_total_suite:
    instrument: litebird
    sky: {nside: 32, seed: 301}
    realisations: 300
    weights_from: observed
  borrowed_total_r0:
    instrument: litebird
    sky: {nside: 32, seed: 302}
    realisations: 200
    weights_from: observed
    simulations: borrowed_total_suite
  borrowed_total_r0.01:
    instrument: litebird
    sky: {nside: 32, seed: 303, r: 0.01}
    realisations: 200
    weights_from: observed
    simulations: borrowed_total_suite

  borrowed_cross_suite:
    instrument: litebird
    sky: {nside: 32, seed: 304, splits: true}
    realisations: 300
    weights_from: observed
  borrowed_cross_r0:
    instrument: litebird
    sky: {nside: 32, seed: 305, splits: true}
    realisations: 200
    weights_from: observed
    simulations: borrowed_cross_suite
  borrowed_cross_r0.01:
    instrument: litebird
    sky: {nside: 32, seed: 306, splits: true, r: 0.01}
    realisations: 200
    weights_from: observed
    simulations: borrowed_cross_suite

  own_total_suite:
    instrument: litebird
    sky: {nside: 32, seed: 307}
    realisations: 300
  own_total_r0:
    instrument: litebird
    sky: {nside: 32, seed: 308}
    realisations: 200
    simulations: own_total_suite
  own_total_r0.01:
    instrument: litebird
    sky: {nside: 32, seed: 309, r: 0.01}
    realisations: 200
    simulations: own_total_suite

  own_cross_suite:
    instrument: litebird
    sky: {nside: 32, seed: 310, splits: true}
    realisations: 300
  own_cross_r0:
    instrument: litebird
    sky: {nside: 32, seed: 311, splits: true}
    realisations: 200
    simulations: own_cross_suite
  own_cross_r0.01:
    instrument: litebird
    sky: {nside: 32, seed: 312, splits: true, r: 0.01}
    realisations: 200
    simulations: own_cross_suite
methods: [NILC, cMILC06]
a_lens: [1.0]
spectra: {delta_ell: 6}
parallel: {batch: 300}
