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
# All that the pixels hold, of which the run warns. The default, 256, would leave out 2.9 uK of the CMB.
lmax: 383
needlets: {peaks: [0, 25, 50, 100, 200]}
methods:
  # For the sky away from the Galactic plane. validation/choose_wmap_method.py chose it on simulations.
  - name: cMILC_wmap
    base: NILC
    masked_weight: 0.001   # or else the plane rules the covariance
    pivots: {beta_sync: -6}   # not the synchrotron's index: it confines the two moments to the lowest bands
    scales:
      # The largest scales have so few modes that free weights would cancel CMB by chance.
      - {peaks: 0, moments: [free_free], partial: {sync_beta: 0.9, sync_beta2: 0.9}, masked_weight: 1}
      - {peaks: 25, moments: [free_free], partial: {sync_beta: 0.9}}
      - {peaks: 50, partial: {free_free: 0.7}}
      - {peaks: [100, 200], ilc_bias: 0.0001}
  - NILC
  - {name: NILC_local, base: NILC, ilc_bias: 0.02}   # smaller covariance domains
