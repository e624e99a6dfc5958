# Do the `data` likelihood's error bars hold? Run this, then validation/validate_likelihood.py on it.
outdir: results_validation
datasets:
  litebird_r0:
    instrument: litebird
    sky: {model: pysm, nside: 64, splits: true, r: 0.0, seed: 101}
    realisations: 400
  litebird_r0.01:
    instrument: litebird
    sky: {model: pysm, nside: 64, splits: true, r: 0.01, seed: 102}
    realisations: 400
  pico_r0:
    instrument: pico
    sky: {model: pysm, nside: 64, splits: true, r: 0.0, seed: 103}
    realisations: 400
  pico_r0.01:
    instrument: pico
    sky: {model: pysm, nside: 64, splits: true, r: 0.01, seed: 104}
    realisations: 400
methods: [NILC, cMILC06]
a_lens: [1.0]
parallel: {batch: 200}
