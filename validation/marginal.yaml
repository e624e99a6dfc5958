# Does the likelihood `marginal` find the true r? Run this, then validation/validate_marginal.py on it.
outdir: results_validation_marginal
datasets:
  litebird_d1s1_r0:
    instrument: litebird
    realisations: 200
    sky: &litebird_d1s1 {nside: 64, splits: true, seed: 201, model: pysm}
  litebird_d1s1_r0.005:
    instrument: litebird
    realisations: 200
    sky: {<<: *litebird_d1s1, r: 0.005, seed: 202}
  litebird_line_of_sight_r0:
    instrument: litebird
    realisations: 200
    sky: &litebird_line_of_sight {nside: 64, splits: true, seed: 203, model: line_of_sight}
  litebird_line_of_sight_r0.005:
    instrument: litebird
    realisations: 200
    sky: {<<: *litebird_line_of_sight, r: 0.005, seed: 204}
  litebird_scattered_r0:
    instrument: litebird
    realisations: 200
    sky: &litebird_scattered
      {nside: 64, splits: true, seed: 205,
       beta_dust: [1.54, 0.08], temp_dust_k: [21, 4], beta_sync: [-3, 0.12]}
  litebird_scattered_r0.005:
    instrument: litebird
    realisations: 200
    sky: {<<: *litebird_scattered, r: 0.005, seed: 206}
  litebird_uniform_r0:
    instrument: litebird
    realisations: 200
    sky: &litebird_uniform
      {nside: 64, splits: true, seed: 207,
       beta_dust: [1.54, 0], temp_dust_k: [21, 0], beta_sync: [-3, 0]}
  litebird_uniform_r0.005:
    instrument: litebird
    realisations: 200
    sky: {<<: *litebird_uniform, r: 0.005, seed: 208}
  pico_d1s1_r0:
    instrument: pico
    realisations: 200
    sky: &pico_d1s1 {nside: 64, splits: true, lensing_template: true, seed: 209, model: pysm}
  pico_d1s1_r0.005:
    instrument: pico
    realisations: 200
    sky: {<<: *pico_d1s1, r: 0.005, seed: 210}
  pico_line_of_sight_r0:
    instrument: pico
    realisations: 200
    sky: &pico_line_of_sight {nside: 64, splits: true, lensing_template: true, seed: 211, model: line_of_sight}
  pico_line_of_sight_r0.005:
    instrument: pico
    realisations: 200
    sky: {<<: *pico_line_of_sight, r: 0.005, seed: 212}
  pico_scattered_r0:
    instrument: pico
    realisations: 200
    sky: &pico_scattered
      {nside: 64, splits: true, lensing_template: true, seed: 213,
       beta_dust: [1.54, 0.08], temp_dust_k: [21, 4], beta_sync: [-3, 0.12]}
  pico_scattered_r0.005:
    instrument: pico
    realisations: 200
    sky: {<<: *pico_scattered, r: 0.005, seed: 214}
  pico_uniform_r0:
    instrument: pico
    realisations: 200
    sky: &pico_uniform
      {nside: 64, splits: true, lensing_template: true, seed: 215,
       beta_dust: [1.54, 0], temp_dust_k: [21, 0], beta_sync: [-3, 0]}
  pico_uniform_r0.005:
    instrument: pico
    realisations: 200
    sky: {<<: *pico_uniform, r: 0.005, seed: 216}
methods: [NILC, cMILC03]
a_lens: [1.0, 0.3]
parallel: {batch: 200}
