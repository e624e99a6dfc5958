# All 13 methods at three delensing levels, on the built-in sky. It needs no download.
outdir: results
datasets:
  litebird:
    instrument: litebird
    sky: {model: synthetic, nside: 128}
  pico:
    instrument: pico
    sky: {model: synthetic, nside: 128}
