"""GNILC, PILC, MC-NILC and a y map beside BROOM's, on the same LiteBIRD maps at nside 64. It needs PySM.

Give it a Python that has `cmbroom`. It takes about 10 minutes. Both codes clean B, or T, to l = 128 at 70′, with cosine
needlets and an `ilc_bias` of 0.01. Each figure is our residual power over BROOM's, on the cleanest half of the sky.
These are the causes of the differences from BROOM 0.2.1, each tested by changing it in one code:

- The kernel. BROOM counts a scale's modes under the output beam, and its Gaussian is 6% wider for the same count. So
  ours is converted in each scale to give BROOM's width.
- GNILC. Our covariance of the CMB is the theory's, and BROOM's is that of the true map.
- GNILC with the CMB nulled. We look for modes among the combinations of channels that hold no CMB, while BROOM finds
  them in all the data and then adds the constraint. In its form we agree within 2%. Ours has less noise, and misses
  more of the foregrounds.
- PRILC. BROOM filters Q and U once with h², while we filter with h before the weights and after them. If it does as we
  do, every bin agrees within 1%.
- PILC. The imaginary part of BROOM's local covariance is symmetric where it should be antisymmetric. With that sign
  mended and our filters, every bin agrees within 1%.
- MC-NILC. The size of the neighbourhood that is left out changes the sums by under 4%.
"""

import argparse
import dataclasses
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import SCRATCH, measure

import cmilc_hpc
from cmilc_hpc.common import Array
from cmilc_hpc.config.frames import choose_needlets
from cmilc_hpc.config.schema import NeedletsConfig
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.foregrounds.pysm import Pysm
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sky.simulation import Sky, cmb_alm, gaussian_alm
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix

FOLDER = SCRATCH / "peers"
CHANNELS, PIXELS, SEEDS = read_instrument("litebird"), Healpix(64), (1, 2)
FREQ_GHZ, BEAMS_ARCMIN = [one.freq_ghz for one in CHANNELS], [one.fwhm_arcmin or 0.0 for one in CHANNELS]
LMAX, FWHM_ARCMIN, ITERATIONS, PEAKS, BIN_STARTS = 128, 70.0, 3, [0, 25, 50, 100], [2, 30, 70]
# Ten times the default, with which the weights would hardly vary over the sky at this lmax.
ILC_BIAS = 0.01
GNILC_GHZ = (40, 140, 337)
MOMENTS = {"sync": "0s", "dust": "0d", "dust_beta": "1bd"}
CONSTRAINTS = {"constraints": {"components": list(MOMENTS.values()), "beta_d": 1.5, "T_d": 20.0, "beta_s": -3.0}}


@dataclasses.dataclass(frozen=True)
class Product:
    """Our `method` and `needlets`, and BROOM's `run` and `field`. Its PILC acts on all of P only if that is EB."""

    method: dict[str, Any]
    run: dict[str, Any]
    field: str = "B"
    needlets: dict[str, Any] = dataclasses.field(default_factory=lambda: {"peaks": PEAKS, "ilc_bias": ILC_BIAS})
    seeds: tuple[int, ...] = SEEDS


# BROOM counts its Mexican needlets from j = 1, and its list ends with a stop.
MEXICAN = {"needlet_windows": "mexican", "width": 1.3, "merging_needlets": [0, 10, 14, 17, 40]}
TRACER = {"mc_type": "cea_ideal", "channels_tracers": [FREQ_GHZ.index(337), FREQ_GHZ.index(119)], "n_patches": 50}
PRODUCTS = {
    "NILC": Product({"base": "NILC"}, {"method": "ilc"}),
    "NILC, Mexican needlets": Product(
        {"base": "NILC"},
        {"method": "ilc", "needlet_config": MEXICAN},
        needlets={"shape": "mexican", "merge": [0, 11, 15, 18], "ilc_bias": ILC_BIAS},
    ),
    "y": Product({"keep": "tsz"}, {"method": "ilc", "component_out": "tsz"}, "T"),
    "y, CMB nulled": Product(
        {"keep": "tsz", "moments": ["cmb"]},
        {"method": "cilc", "component_out": "tsz", "constraints": {"components": ["cmb"]}},
        "T",
    ),
    "GNILC": Product({"base": "GNILC"}, {"method": "gilc"}),
    "GNILC, CMB nulled": Product({"base": "GNILC", "moments": ["cmb"]}, {"method": "gilc", "depro_cmb": 0.0}),
    "PRILC": Product({"base": "PRILC"}, {"method": "prilc"}, "EB"),
    "PRILC, 3 moments": Product({"base": "PRILC", "moments": list(MOMENTS)}, {"method": "cprilc"} | CONSTRAINTS, "EB"),
    "PILC": Product({"base": "PILC"}, {"method": "pilc"}, "EB"),
    "PILC, 3 moments": Product({"base": "PILC", "moments": list(MOMENTS)}, {"method": "cpilc"} | CONSTRAINTS, "EB"),
    "PILC, one covariance": Product(
        {"base": "PILC"}, {"method": "pilc", "domain": "pixel", "ilc_bias": 0.0}, "EB", {"shape": "pixel"}
    ),
    # One seed of this takes BROOM longer than two of all the rest.
    "MC-NILC": Product({"base": "MCNILC"}, {"method": "mcilc"} | TRACER, seeds=SEEDS[:1]),
}


def observed(alm: Array, fwhm_arcmin: float) -> Array:
    """Return I, Q and U of T, E and B, under a Gaussian beam."""
    beams = (gaussian_beam(fwhm_arcmin, LMAX, name) for name in "TB")
    return np.vstack([PIXELS.synthesise(sht.filtered(*pair)) for pair in zip((alm[:1], alm[1:]), beams, strict=True)])


def scalar(alm: Array, name: str) -> Array:
    """Return the map of T or B that a perfect method would give."""
    beam = gaussian_beam(FWHM_ARCMIN, LMAX, name) * (np.arange(LMAX + 1) >= 2)
    return PIXELS.synthesise(sht.filtered(alm, beam)[None])


def make_galaxy() -> tuple[Array, Array]:
    """Return T, E and B of PySM's d1s1 in each channel, in uK_CMB, and the default mask."""
    model = Pysm(Galaxy(model="pysm"), PIXELS.nside)
    emissions = [model.emission(LMAX, polarised) for polarised in (False, True)]
    alm = [
        np.vstack([PIXELS.analyse(channel.band.rj_weights()[0] * one(channel.freq_ghz), LMAX) for one in emissions])
        for channel in CHANNELS
    ]
    level = healpix.smoothed(np.hypot(*emissions[1](100.0)), masks.TAPER_DEG, masks.COARSE_NSIDE)
    return np.array(alm), masks.default_mask(level, None, PIXELS.nside)


def make_sky(galaxy: Array, seed: int) -> dict[str, Array]:
    """Return the components, as (channel, Stokes, pixel), and the true outputs. `total_y` has the SZ effect too."""
    cmb = np.array([cmb_alm(Sky(seed=seed), 0, name, LMAX) for name in "TEB"])
    # A Gaussian field, with l (l + 1) C_l / 2π = 5e-14 at l = 100 and in proportion to l.
    y = gaussian_alm(2 * np.pi * 5e-16 / (np.arange(LMAX + 1) + 1), seed, "y")
    sed = mixing_matrix([channel.band for channel in CHANNELS], (), Pivots(), "tsz")[:, 0]
    sigma = np.radians(np.array([channel.depth_p_uk_arcmin for channel in CHANNELS]) / 60) / PIXELS.resolution
    white = np.random.default_rng(seed).standard_normal((len(CHANNELS), 3, PIXELS.size))
    parts = {"cmb": [cmb] * len(CHANNELS), "foregrounds": galaxy, "tsz": sed[:, None, None] * np.outer([1, 0, 0], y)}
    sky = {
        name: np.array([observed(alm, fwhm) for alm, fwhm in zip(part, BEAMS_ARCMIN, strict=True)])
        for name, part in parts.items()
    }
    sky["noise"] = np.outer(sigma, [0.5**0.5, 1, 1])[..., None] * white
    sky["total"] = sky["cmb"] + sky["foregrounds"] + sky["noise"]
    sky["total_y"] = sky["total"] + sky.pop("tsz")
    true_galaxy = np.vstack([scalar(alm[2], "B") for alm in galaxy])
    return sky | {"true_cmb": scalar(cmb[2], "B"), "true_y": scalar(y, "T"), "true_galaxy": true_galaxy}


def with_brooms_kernel(product: Product) -> Product:
    """Return a product with the `ilc_bias` in each scale that makes our Gaussian kernel as wide as BROOM's.

    With n channels, our σ² is 2 (n − 1) / (ilc_bias · modes). BROOM's FWHM² is 4π (n − 1) / (ilc_bias · modes), and it
    counts the modes under the output beam. Its PILC filters with h², so that those are Σ (2l + 1) h⁴ b².
    """
    if product.method.get("base") == "MCNILC" or "ilc_bias" not in product.needlets:
        return product
    frame, scales = choose_needlets(NeedletsConfig(**product.needlets), 0, LMAX), []
    for scale in frame.scales:
        window = frame.window(scale)
        weight = gaussian_beam(FWHM_ARCMIN, len(window) - 1, "T") * (window if product.field == "EB" else 1)
        share = frame.modes(scale, weight**2) / frame.modes(scale)
        scales.append({"peaks": [frame.peaks[scale]], "ilc_bias": ILC_BIAS * share * 4 * np.log(2) / np.pi})
    return dataclasses.replace(product, method=product.method | {"scales": scales})


def ours(sky: dict[str, Array], product: Product) -> dict[str, Any]:
    """Return the `maps`, as (total, foregrounds and noise; output; pixel), the `seconds`, and GNILC's `modes`."""
    total, stokes, name = ("total_y", 0, "T") if product.field == "T" else ("total", slice(1, 3), "B")
    start = time.process_time()
    result = cmilc_hpc.separate(
        sky[total][:, stokes],
        "litebird",
        foregrounds=sky["foregrounds"][:, stokes],
        noise=sky["noise"][:, stokes],
        methods=[{"name": "ours"} | product.method],
        field=name,
        fwhm_arcmin=FWHM_ARCMIN,
        lmax=LMAX,
        iterations=ITERATIONS,
        needlets=product.needlets,
    )
    seconds = time.process_time() - start
    maps = [[one[part] for one in result.maps.values()] for part in ("total", "foregrounds", "noise")]
    modes = [chart for charts in list(result.charts.values())[:1] for chart in charts.values()]
    return {"maps": np.array(maps), "seconds": seconds, "modes": modes}


def broom_job(product: Product, seed: int, output: Path) -> dict[str, Any]:
    """Return the same settings in BROOM's words."""
    config = {"nside": PIXELS.nside, "lmax": LMAX, "fwhm_out": FWHM_ARCMIN, "field_out": product.field}
    cosine = {"needlet_windows": "cosine", "ell_peaks": PEAKS}
    return {
        "config": config | {"instrument": {"frequency": FREQ_GHZ, "fwhm": BEAMS_ARCMIN}},
        "run": {"domain": "needlet", "needlet_config": cosine, "ilc_bias": ILC_BIAS} | product.run,
        "iterations": ITERATIONS,
        "sky": str(FOLDER / f"sky {seed}.npz"),
        "output": str(output),
    }


def residual_power(maps: Array, sky: dict[str, Array], product: Product, mask: Array) -> Array:
    """Return Σ (2l + 1) C_l under the mask, as (output; foregrounds, noise and whole error; bin).

    GNILC's residual foregrounds are those that it misses.
    """
    total, foregrounds, noise = maps
    if product.method.get("base") == "GNILC":
        truth, rows = sky["true_galaxy"], [FREQ_GHZ.index(freq) for freq in GNILC_GHZ]
        residuals = np.stack([foregrounds - truth, noise, total - truth], axis=1)[rows]
    else:
        residuals = np.stack(
            [foregrounds, noise, total - sky["true_y" if product.field == "T" else "true_cmb"]], axis=1
        )
    alm = (PIXELS.analyse(mask * one[None], LMAX)[0] for one in residuals.reshape(-1, PIXELS.size))
    power = np.array([sht.cross_spectrum(one, one) for one in alm]) * (2 * np.arange(LMAX + 1) + 1)
    return np.add.reduceat(power, BIN_STARTS, axis=1).reshape(len(residuals), 3, -1)


def agreement(mine: Array, theirs: Array) -> str:
    """Return the ratio of the sums of (seed, bin), and the range of the ratios."""
    return f"{mine.sum() / theirs.sum():.2f} ({(mine / theirs).min():.2f} to {(mine / theirs).max():.2f})"


def report(name: str, sides: list[list[Any]], skies: list[dict[str, Array]], mask: Array) -> None:
    """Print a product's rows. The `sides` are ours as it is, ours with BROOM's kernel, and BROOM's, each by seed."""
    plain, mine, theirs = (
        np.array([residual_power(one["maps"], sky, PRODUCTS[name], mask) for one, sky in zip(side, skies, strict=True)])
        for side in sides
    )
    # The least of the seeds' times leaves out what is imported or compiled on first use.
    _, ours_s, broom_s = (min(float(one["seconds"]) for one in side) for side in sides)
    times = f"{ours_s:.1f} s | {broom_s:.1f} s | {broom_s / ours_s:.1f} |"
    for row, label in enumerate([name] if mine.shape[1] == 1 else [f"{name}, {freq} GHz" for freq in GNILC_GHZ]):
        cells = [agreement(mine[:, row, part], theirs[:, row, part]) for part in range(3)]
        cells.append(", ".join(f"{plain[:, row, part].sum() / theirs[:, row, part].sum():.2f}" for part in range(3)))
        print(f"| {label}", *cells, "| | |" if row else times, sep=" | ", flush=True)


def mean_modes(results: list[Any], mask: Array) -> str:
    """Return GNILC's count of modes in each scale, averaged under the mask and over the seeds."""
    directions = PIXELS.directions(np.arange(PIXELS.size))
    counts = np.array([[one[Healpix.of(one).pixels_at(directions)] for one in result["modes"]] for result in results])
    return ", ".join(f"{count:.2f}" for count in counts.mean(axis=0) @ mask / mask.sum())


def main() -> None:
    """Run both codes on each seed's sky, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("broom", metavar="PYTHON", help="a Python that has cmbroom")
    parser.add_argument("--products", nargs="+", default=list(PRODUCTS), choices=list(PRODUCTS))
    chosen = parser.parse_args()
    if any(os.environ.get(name) != "1" for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")):
        sys.exit("The times are for one thread. Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.")
    FOLDER.mkdir(parents=True, exist_ok=True)
    galaxy, mask = make_galaxy()
    skies = {seed: make_sky(galaxy, seed) for seed in SEEDS}
    for seed, sky in skies.items():
        np.savez(FOLDER / f"sky {seed}.npz", allow_pickle=False, **sky)
    jobs = {
        (name, seed): broom_job(PRODUCTS[name], seed, FOLDER / f"{name} {seed}.npz")
        for name in chosen.products
        for seed in PRODUCTS[name].seeds
    }
    (path := FOLDER / "jobs.json").write_text(json.dumps(list(jobs.values())))
    script = Path(__file__).resolve().with_name("run_broom_products.py")
    measure([Path(chosen.broom).absolute(), script, path], watch_memory=False)

    print("| Product | Foregrounds | Noise | Whole error | The three at one `ilc_bias` | cmilc-hpc | BROOM | Ratio |")
    print("|---" * 8 + "|")
    notes = []
    for name in chosen.products:
        product = PRODUCTS[name]
        used = [skies[seed] for seed in product.seeds]
        plain, mine = ([ours(sky, one) for sky in used] for one in (product, with_brooms_kernel(product)))
        theirs = [np.load(jobs[name, seed]["output"]) for seed in product.seeds]
        report(name, [plain, mine, theirs], used, mask)
        if "modes" in theirs[0]:
            notes.append(f"{name}'s modes by scale: {mean_modes(mine, mask)}. BROOM's: {mean_modes(theirs, mask)}.")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
