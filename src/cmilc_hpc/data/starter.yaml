# A config for cmilc-hpc. It runs as it stands, on a small simulated sky. Only `datasets` is required.
# Relative paths start at the folder that you run from. docs/config.md lists every key.
outdir: results

datasets:
  forecast:
    instrument: litebird          # or pico, planck, so_sat, ..., or a table like the one below
    sky: {model: synthetic, nside: 64, r: 0.0, seed: 1}
    realisations: 1

  # mine:
  #   instrument: maps/instrument.csv   # columns freq_ghz and fwhm_arcmin; see docs/inputs.md for more
  #   maps:                             # each a pattern of {freq} or {name}, or a list in the table's order
  #     total: "maps/total_{freq:03.0f}.fits"
  #     foregrounds: "maps/foregrounds_{freq:03.0f}.fits"   # with noise, gives the foreground bias on r
  #     noise: "maps/noise_{freq:03.0f}.fits"
  #     splits: ["maps/half1_{freq:03.0f}.fits", "maps/half2_{freq:03.0f}.fits"]   # give r from the data alone
  #     lensing_template: maps/lensing_b.fits               # delenses that r
  #   mask: maps/mask.fits              # default: the cleanest half of the sky
  #   footprint: maps/hits.fits         # only for a survey of part of the sky
  #   unit: uK_CMB                      # only if the headers give none
  #   pixel_window: false               # true if the maps carry the HEALPix pixel window

# methods: [robust, cMILC06]      # default: NILC, cMILC01 ... cMILC12, and with splits `robust`, the one to publish
a_lens: [1.0, 0.4, 0.0]           # the lensing power that delensing leaves
field: B                          # or E, T
fwhm_arcmin: 40                   # the beam of the cleaned maps
pivots: {beta_sync: -3.0, beta_dust: 1.5, temp_dust_k: 20.0}

# These defaults shrink to suit small maps unless you set them.
# lmax: 600
# needlets: {peaks: [0, 25, 50, 100, 200, 300, 450], ilc_bias: 0.001}
# spectra: {lmin: 2, lmax: 450, delta_ell: 16}
