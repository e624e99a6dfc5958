# Real data: the CMB temperature from WMAP's five bands (NASA WMAP team, nine years, smoothed to one degree).
# data/wmap9/ holds them at nside 128, as in github.com/komatsu5147/CleanCMB.jl (examples/data).
outdir: results_wmap
datasets:
  wmap:
    instrument: config/wmap.csv
    maps:
      total: "data/wmap9/wmap_band_smth_imap_r7_9yr_{name}_v5.fits"
    pixel_window: true
field: T
fwhm_arcmin: 60
methods:
  - NILC
  - {name: NILC_local, base: NILC, ilc_bias: 0.02}   # smaller covariance domains
