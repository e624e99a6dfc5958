# The same as marginal.yaml, on the patch of config/ground.yaml, whose files it needs.
outdir: results_validation_ground
datasets:
  so_d1s1_r0: &survey
    instrument: so_sat
    realisations: 200
    frame: C
    footprint: data/ground/nhits_SAT_r7.FITS
    mask: data/ground/mask_apodized_r7.fits
    sky: &sky
      model: maps
      foregrounds: "data/ground/map_d1s1_equ_{freq:03.0f}ghz_r7_uKcmb_qu.fits"
      nside: 128
      splits: true
      seed: 221
  so_d1s1_r0.005:
    <<: *survey
    sky: {<<: *sky, r: 0.005, seed: 222}
methods: [NILC, cMILC03]
a_lens: [1.0]
spectra: {lmin: 30, lmax: 230}
parallel: {batch: 200}
