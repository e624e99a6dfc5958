# A sky on which the likelihood `marginal` fails. First run: python validation/make_even_sky.py data/even
outdir: results_validation_even
datasets:
  litebird_even:
    instrument: litebird
    realisations: 100
    sky: {model: maps, foregrounds: "data/even/{freq}.fits", nside: 64, splits: true, seed: 250}
methods: [NILC, cMILC03]
a_lens: [1.0]
parallel: {batch: 100}
