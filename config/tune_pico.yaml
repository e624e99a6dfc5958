# cmilc tune config/tune_pico.yaml --out tuned_pico.yaml
# The search takes six of these realisations, and the other three judge it. See docs/guides/own-method.md#tuning.
outdir: results_tune_pico
datasets:
  pico:
    instrument: pico
    sky: {model: pysm, nside: 128, seed: 11}
    realisations: 9
a_lens: [0.0]
