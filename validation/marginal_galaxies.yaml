# Further skies for the likelihood `marginal`, none of which had a part in its making.
outdir: results_validation_galaxies
datasets:
  litebird_d1s3:
    instrument: litebird
    realisations: 100
    sky: {model: pysm, presets: [d1, s3], nside: 64, splits: true, seed: 240}
  litebird_41:
    instrument: litebird
    realisations: 100
    sky: &scattered
      {nside: 64, splits: true, galaxy_seed: 41, seed: 241,
       beta_dust: [1.54, 0.08], temp_dust_k: [21, 4], beta_sync: [-3, 0.12]}
  litebird_42: {instrument: litebird, realisations: 100, sky: {<<: *scattered, galaxy_seed: 42, seed: 242}}
  litebird_43: {instrument: litebird, realisations: 100, sky: {<<: *scattered, galaxy_seed: 43, seed: 243}}
  litebird_44: {instrument: litebird, realisations: 100, sky: {<<: *scattered, galaxy_seed: 44, seed: 244}}
  litebird_45: {instrument: litebird, realisations: 100, sky: {<<: *scattered, galaxy_seed: 45, seed: 245}}
  litebird_46: {instrument: litebird, realisations: 100, sky: {<<: *scattered, galaxy_seed: 46, seed: 246}}
  pico_41: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 41, seed: 341}}
  pico_42: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 42, seed: 342}}
  pico_43: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 43, seed: 343}}
  pico_44: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 44, seed: 344}}
  pico_45: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 45, seed: 345}}
  pico_46: {instrument: pico, realisations: 100, sky: {<<: *scattered, galaxy_seed: 46, seed: 346}}
methods: [NILC, cMILC03]
a_lens: [1.0]
parallel: {batch: 100}
