# The paper's second look at PICO: the dust temperature's pivot is 16 K in the first scale, and 20 K in the others.
# Compare it with config/paper.yaml, which has the same sky. It needs the `pysm` extra.
outdir: results_pivot_16k
datasets:
  pico:
    instrument: pico
    sky: {model: pysm, presets: [d1, s1], nside: 512}
methods:
  - NILC
  - cMILC01  # It nulls no dust, so the pivot does not touch it.
  - name: cMILC02_16K
    base: cMILC02
    scales: &cold_first_scale
      - {peaks: [0], pivots: {temp_dust_k: 16}}
  - {name: cMILC03_16K, base: cMILC03, scales: *cold_first_scale}
  - {name: cMILC04_16K, base: cMILC04, scales: *cold_first_scale}
  - {name: cMILC05_16K, base: cMILC05, scales: *cold_first_scale}
  - {name: cMILC06_16K, base: cMILC06, scales: *cold_first_scale}
  - {name: cMILC07_16K, base: cMILC07, scales: *cold_first_scale}
  - {name: cMILC08_16K, base: cMILC08, scales: *cold_first_scale}
  - {name: cMILC09_16K, base: cMILC09, scales: *cold_first_scale}
  - {name: cMILC10_16K, base: cMILC10, scales: *cold_first_scale}
  - {name: cMILC11_16K, base: cMILC11, scales: *cold_first_scale}
  - {name: cMILC12_16K, base: cMILC12, scales: *cold_first_scale}
