# What `make run` runs: a sky with r = 0, on which NILC finds r = 0.003 and `robust` does not. It needs no download.
# docs/guides/forecast.md#the-demo explains the result.
outdir: results
datasets:
  litebird:
    instrument: litebird
    sky:
      model: line_of_sight     # six layers of dust, each with an index of its own
      nside: 128
      r: 0
      beta_dust: [1.5, 0.07]   # the mean, and the scatter over the sky
      temp_dust_k: [20, 0]
      beta_sync: [-3, 0]
      splits: true
      lensing_template: true
needlets:
  ilc_bias: 0.02               # every method's weights are more local than with the default of 0.001
methods:
  - robust                     # the one to publish
  - NILC
  - cMILC03                    # nulls sync and dust: not enough
  - cMILC06                    # and dust_beta: just enough
  - cMILC07                    # and sync_beta, which only adds noise here
a_lens: [0.4, 1.0]
