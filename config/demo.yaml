# What `make run` runs: a sky with r = 0, on which a NILC finds r = 0.004 and cMILC06 does not. It needs no download.
#
# The sky was chosen to show what a moment is for. Only the dust's index varies over it, so nearly all that an ILC can
# leave is the moment dust_beta. Every method fits its weights to the sky that the mask keeps (`masked_weight`). There
# that moment is about as faint as the noise, so the weights of least variance leave it in, and it passes for tensors.
#
# Over 40 realisations, delensed to 0.4, r / 1e-3 is as follows, with the count of those that are 2 sigma or more from 0.
# Five other Galaxies (`galaxy_seed`) tell the same story.
#
#                     marginal           data               residual
#   NILC_masked       4.0 +- 0.6 (40)    4.2 +- 0.5 (40)    3.7 +- 0.4 (40)
#   cMILC06_masked   -0.1 +- 1.3 (2)     0.1 +- 1.0 (2)     0.1 +- 0.7 (0)
#   NILC              0.6 +- 1.0 (2)     0.7 +- 0.8 (5)     0.6 +- 0.6 (0)
#
# NILC does not always lose. Add plain NILC to `methods` for the last row: its covariance takes in the Galactic plane,
# where the moment is bright, so it removes most of it unasked. Where the dust's temperature and the synchrotron's
# index vary too, as in quick.yaml, it beats cMILC06.
outdir: results
datasets:
  litebird:
    instrument: litebird
    sky:
      model: synthetic
      nside: 128
      r: 0
      beta_dust: [1.5, 0.05]   # the mean, and the scatter over the sky
      temp_dust_k: [20, 0]
      beta_sync: [-3, 0]
      splits: true
      lensing_template: true
methods:
  - {name: NILC_masked, base: NILC, masked_weight: 0.001}
  - {name: cMILC03_masked, base: cMILC03, masked_weight: 0.001}   # nulls sync and dust: not enough
  - {name: cMILC06_masked, base: cMILC06, masked_weight: 0.001}   # and dust_beta: just enough
  - {name: cMILC07_masked, base: cMILC07, masked_weight: 0.001}   # and sync_beta, which only adds noise here
a_lens: [1.0, 0.4]
