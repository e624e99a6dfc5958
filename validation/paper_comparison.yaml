# The cases that the paper quotes, over 10 realisations. validation/compare_with_paper.py tabulates the result.
# Each method is also run with covariance domains of a tenth of the default area.
outdir: results_comparison
datasets:
  litebird: {instrument: litebird, sky: {model: pysm}, realisations: 10}
  pico: {instrument: pico, sky: {model: pysm}, realisations: 10}
  pico_line_of_sight: {instrument: pico, sky: {model: line_of_sight}, realisations: 10}
methods:
  - NILC
  - cMILC06
  - cMILC08
  - cMILC10
  - cMILC12
  - {name: NILC_local, base: NILC, ilc_bias: 0.01}
  - {name: cMILC06_local, base: cMILC06, ilc_bias: 0.01}
  - {name: cMILC08_local, base: cMILC08, ilc_bias: 0.01}
  - {name: cMILC10_local, base: cMILC10, ilc_bias: 0.01}
  - {name: cMILC12_local, base: cMILC12, ilc_bias: 0.01}
outputs: {ensemble_maps: 10}
