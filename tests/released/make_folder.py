"""Make the small results folder of a release that tests/results/test_released.py takes up.

Usage, with the Python of that release: python tests/released/make_folder.py tests/released/0.2.0.tar.xz

The folder of 0.1.0 has only `config.yaml`, as the others need later features.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

NSIDE, LMAX, FREQS = 8, 10, (40, 100, 150, 280)
INSTRUMENT = """freq_ghz,fwhm_arcmin,beam,bandwidth,depth_p_uk_arcmin
40,60,,0.2,10
100,,beam.txt,,4
150,30,,,3
280,20,,0.3,8
"""
CONFIG = """datasets:
  sky: {instrument: instrument.csv, sky: {nside: 8, splits: true, r: 0.01}}
  many: {instrument: instrument.csv, sky: {nside: 8, model: line_of_sight, layers: 2}, realisations: 4}
  patch: {instrument: instrument.csv, sky: {nside: 8}, footprint: hits.fits}
  files:
    instrument: instrument.csv
    maps: {total: "./total_{freq}.fits", foregrounds: "foregrounds_{freq}.fits", noise: "noise_{freq}.fits"}
    mask: hits.fits
    polarisation_convention: IAU
  alm: {instrument: instrument.csv, maps: {total: "alm_{freq}.fits"}, unit: mK_CMB, columns: [B, E]}
  own: {instrument: instrument.csv, sky: {nside: 8, model: maps, foregrounds: "foregrounds_{freq}.fits"}}
seds: {ame: ame.txt}
methods: [NILC, {name: mine, moments: [dust], partial: {ame: 0.5}, masked_weight: 0.1}]
lmax: 10
precision: single
needlets: {peaks: [0, 8]}
spectra: {delta_ell: 4}
parallel: {batch: 3}
"""
SMALL = "lmax: 10\nprecision: single\nneedlets: {peaks: [0, 8]}\nspectra: {delta_ell: 4}\n"
SUITES = """outdir: suites
datasets:
  seen:
    instrument: instrument.csv
    maps: {splits: ["a_{freq}.fits", "b_{freq}.fits"], lensing_template: noise_100.fits}
    check_levels: false
  plain: {instrument: instrument.csv, maps: {total: "total_{freq}.fits"}, simulations: drawn}
  drawn: {instrument: instrument.csv, sky: {nside: 8}, weights_from: plain, realisations: 12}
  read: &read
    instrument: instrument.csv
    maps: {cmb: "cmb_{freq}_{realisation}.fits", foregrounds: "foregrounds_{freq}.fits", noise: "noise_{freq}.fits"}
    realisations: 2
    check_levels: false
  lent: {<<: *read, weights_from: plain}
  totals: {<<: *read, maps: {total: "total_{freq}_{realisation}.fits"}}
  masked: {<<: *read, maps: {total: "total_{freq}_{realisation}.fits"}, mask: hits.fits}
  delensed: {instrument: instrument.csv, sky: {nside: 8, splits: 3, lensing_template: true}, realisations: 4}
methods: [NILC]
a_lens: [1, 0.5]
"""
FIELDS = """outdir: fields
datasets:
  sky: {instrument: instrument.csv, sky: {nside: 8, splits: true}}
field: [T, E, B]
methods: [NILC, auto, GNILC, {name: clusters, base: MCNILC, clusters: 2}]
"""
SOLVERS = """outdir: solvers
datasets:
  files:
    instrument: instrument.csv
    maps: {total: "total_{freq}.fits", foregrounds: "foregrounds_{freq}.fits", noise: "noise_{freq}.fits"}
    footprint: hits.fits
methods: [PILC, cMILC01]
"""
CONFIGS = {"config.yaml": CONFIG, "suites.yaml": SUITES + SMALL, "fields.yaml": FIELDS + SMALL}
CONFIGS["solvers.yaml"] = SOLVERS + SMALL


def write_inputs():
    """Write a toy sky as maps and as coefficients, and the tables that go with it."""
    rng = np.random.default_rng(0)
    cmb, dust = rng.normal(size=(2, 3, 12 * NSIDE**2))
    for freq in FREQS:
        parts = {"foregrounds": dust * (freq / 150) ** 2, "noise": rng.normal(0, 0.1, cmb.shape)}
        parts["total"] = cmb + parts["foregrounds"] + parts["noise"]
        half = np.random.default_rng(freq).normal(0, 0.1, cmb.shape)
        named = {f"{name}_{freq}": maps for name, maps in parts.items()}
        named |= {f"a_{freq}": parts["total"] + half, f"b_{freq}": parts["total"] - half}
        named |= {f"total_{freq}_{number}": parts["total"] + number * half for number in (0, 1)}
        named |= {f"cmb_{freq}_0": cmb, f"cmb_{freq}_1": -cmb}
        for name, maps in named.items():
            hp.write_map(f"{name}.fits", maps, dtype=np.float32, coord="G", column_units="uK", nest=freq == 40)
        hp.write_alm(f"alm_{freq}.fits", list(1e-3 * hp.map2alm(parts["total"], LMAX)[:0:-1]))
    hp.write_map("hits.fits", np.clip(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] + 0.2, 0, 1), coord="G")
    np.savetxt("beam.txt", hp.gauss_beam(np.radians(0.7), 100))
    for name, text in {
        "instrument.csv": INSTRUMENT,
        "ame.txt": "10 1\n30 0.5\n1000 1e-9\n",
        **CONFIGS,
    }.items():
        Path(name).write_text(text)
    for path in Path().iterdir():  # An input's time is part of its fingerprint, and tar keeps whole seconds exactly.
        os.utime(path, (1.7e9, 1.7e9))


def anonymous(member):
    """Leave out Snakemake's records and the logs, which name the machine."""
    return None if {".snakemake", ".cmilc", "logs"} & set(Path(member.name).parts) else member


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        for name in CONFIGS:
            subprocess.run([sys.executable, "-m", "cmilc_hpc", "run", name, "summary"], check=True)
        with tarfile.open(archive, "w:xz", preset=9) as tar:
            tar.add(".", filter=anonymous)
