# cmilc tune config/tune_litebird.yaml --out tuned_litebird.yaml
# The search takes six of these realisations, and the other three judge it. See docs/guides/own-method.md#tuning.
outdir: results_tune_litebird
datasets:
  litebird:
    instrument: litebird
    sky: {model: pysm, nside: 128, seed: 11}
    realisations: 9
a_lens: [1.0]
