# A ground-based survey: the Simons Observatory's small telescopes, with and without three bands of CCAT.
# data/ground/ holds the hit map, the mask and the PySM foregrounds of github.com/komatsu5147/CleanCMB.jl
# (examples/data). They are equatorial, though their headers do not say so.
# Six channels cannot afford many constraints: nulling dust_beta as well makes the error five times larger.
outdir: results_ground
datasets:
  so: &survey
    instrument: so_sat
    sky:
      model: maps
      foregrounds: "data/ground/map_d1s1_equ_{freq:03.0f}ghz_r7_uKcmb_qu.fits"
      nside: 128
      splits: true
    realisations: 20
    frame: C
    footprint: data/ground/nhits_SAT_r7.FITS
    mask: data/ground/mask_apodized_r7.fits
  so_ccat:
    <<: *survey
    instrument: config/so_sat_ccat.csv
methods: [NILC, cMILC02, cMILC03, cMILC06]
a_lens: [1.0]
spectra: {lmin: 30, lmax: 230}
