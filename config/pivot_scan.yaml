# The study of the paper's appendix: one pivot is varied at a time, and the report draws the residual foregrounds
# against NILC's, a panel per pivot. The paper's text names neither the method nor the values, so these are ours.
# The sky is that of config/paper.yaml. It needs the `pysm` extra.
outdir: results_pivot_scan
datasets:
  pico:
    instrument: pico
    sky: {model: pysm, presets: [d1, s1], nside: 512}
methods:
  - NILC
  - cMILC08  # At the default pivots: beta_sync -3, beta_dust 1.5 and temp_dust_k 20.
  - {name: beta_sync_-3.4, base: cMILC08, pivots: {beta_sync: -3.4}}
  - {name: beta_sync_-3.2, base: cMILC08, pivots: {beta_sync: -3.2}}
  - {name: beta_sync_-2.8, base: cMILC08, pivots: {beta_sync: -2.8}}
  - {name: beta_sync_-2.6, base: cMILC08, pivots: {beta_sync: -2.6}}
  - {name: beta_dust_1.3, base: cMILC08, pivots: {beta_dust: 1.3}}
  - {name: beta_dust_1.4, base: cMILC08, pivots: {beta_dust: 1.4}}
  - {name: beta_dust_1.6, base: cMILC08, pivots: {beta_dust: 1.6}}
  - {name: beta_dust_1.7, base: cMILC08, pivots: {beta_dust: 1.7}}
  - {name: temp_dust_k_16, base: cMILC08, pivots: {temp_dust_k: 16}}
  - {name: temp_dust_k_18, base: cMILC08, pivots: {temp_dust_k: 18}}
  - {name: temp_dust_k_22, base: cMILC08, pivots: {temp_dust_k: 22}}
  - {name: temp_dust_k_24, base: cMILC08, pivots: {temp_dust_k: 24}}
