# r from the real spectra of BICEP2/Keck and Planck (arXiv:1502.00612). `make data` makes the files.
outdir: results/bkplanck
datasets:
  bkplanck:
    bandpowers: {signal: data/bkplanck.fits, noise: data/bkplanck_noise.fits}
methods:
  - NILC
  - cMILC02                               # nulls the dust
  - {name: cross, cross: [NILC, cMILC02]}
  - robust
pivots: {beta_dust: 1.59, temp_dust_k: 19.6}
spectra: {lmax: 200}                      # the first five bins
a_lens: 1
