# The sweep of Remazeilles, Rotti & Chluba (2021): 13 methods at three delensing levels on PySM's d1s1 sky.
# It needs the `pysm` extra. Raise `realisations` for means and scatter.
outdir: results
datasets:
  litebird:
    instrument: litebird
    sky: {model: pysm, presets: [d1, s1], nside: 512}
    realisations: 1
  pico:
    instrument: pico
    sky: {model: pysm, presets: [d1, s1], nside: 512}
    realisations: 1
