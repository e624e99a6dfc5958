"""Choose the first method of config/wmap.yaml, scale by scale, on simulations of WMAP's five bands.

Usage, where config/wmap.yaml runs: python validation/choose_wmap_method.py PYSM_TEMPLATES MASK.fits

PYSM_TEMPLATES holds PySM's synch_t_new.fits, synch_beta.fits, dust_t_new.fits and dust_beta.fits. The error is
measured on the sky that MASK.fits keeps. No map of the real CMB is read: WMAP's bands enter only as differences.

The method is chosen on 24 skies, and its error is measured on 24 others. It is for the sky away from the Galactic
plane: for the plane itself, use `NILC_local`.
"""

import itertools
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import healpy as hp
import numpy as np
import yaml

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.config.load import read_config, validate
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.pipeline.cleaning import make_scales, needlet_maps
from cmilc_hpc.pipeline.driver import Driver
from cmilc_hpc.pipeline.inputs import foreground_level
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.bands import cmb_rj
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.moments import dust_rj
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixel_window import pixel_window

CONFIG, PIXELS, LMAX, PEAKS = "config/wmap.yaml", Healpix(128), 256, (0, 25, 50, 100, 200)
BANDS, FREQ_GHZ = ("K", "Ka", "Q", "V", "W"), np.array([22.8, 33.0, 40.7, 60.8, 93.5])[:, None]
# White noise under each band's own beam. These roughly match the spectra of the bands' differences.
DEPTH_UK_ARCMIN, OWN_FWHM_ARCMIN = (370, 370, 340, 410, 490), (49, 37, 29, 20, 13)
# Of each model's DRAWS, those most like WMAP's sky are KEPT: half to choose the method, and half to test it.
MODELS, DRAWS, KEPT = ("components", "power_law"), 96, 24
ELL = np.arange(LMAX + 1)
BEAM = hp.gauss_beam(np.radians(1), LMAX)

Keys = dict[str, Any]
START: Keys = {"masked_weight": 0.001}
# A change must lower the variance by this share, so that the method does not follow the seeds' chance.
SWEEPS, LEAST_GAIN = 2, 0.005


def harmonics(values: Array) -> Array:
    """Return the coefficients of a map that has the pixel window, without that window."""
    alm = hp.map2alm(values, LMAX, iter=1)
    return sht.filtered(alm, 1 / pixel_window(PIXELS.nside, LMAX, "T"))


def field(*labels: int | str) -> Array:
    """Draw a smooth map of unit variance, by which a spectral parameter varies."""
    values = PIXELS.synthesise(gaussian_alm((ELL[:97] + 3.0) ** -2.5, *labels)[None])[0]
    return (values - values.mean()) / values.std()


def read_templates(folder: Path) -> dict[str, Array]:
    """Return PySM's maps, and each of WMAP's bands less V, which has no CMB."""
    names = ("synch_t_new", "synch_beta", "dust_t_new", "dust_beta")
    angles = hp.pix2ang(PIXELS.nside, np.arange(PIXELS.size))
    templates = {name: hp.get_interp_val(hp.read_map(folder / f"{name}.fits"), *angles) for name in names}
    pattern = read_config([CONFIG])["datasets"]["wmap"]["maps"]["total"]
    bands = np.array([1e3 * hp.read_map(pattern.format(name=name), dtype=float) for name in BANDS])
    return templates | {"less_v": bands - bands[3]}


def foregrounds(templates: dict[str, Array], model: str, seed: int) -> Array:
    """Return the Galaxy and the radio sources at 1°, as (channel, pixel) in uK_CMB.

    Both models have WMAP's own K − V, sources included. `components` shares it out between synchrotron, spinning dust
    and a flat spectrum for free-free and sources. `power_law` gives it one curved power law. Thermal dust is added to
    each. Every spectrum varies over the sky, and from seed to seed.
    """
    rng = np.random.default_rng([MODELS.index(model), seed])
    scatter = rng.uniform(0.5, 1.5)
    freq = FREQ_GHZ * rng.normal(1, 0.005, FREQ_GHZ.shape)  # A band's centre depends on the spectrum.
    ratio, vary = freq / freq[0], partial(field, model, seed)
    beta = templates["dust_beta"] + rng.uniform(-0.05, 0.2) + 0.05 * scatter * vary("dust")
    dust = templates["dust_t_new"] * dust_rj(freq, beta, 20.0) / dust_rj(545.0, beta, 20.0) / cmb_rj(freq)
    dust *= rng.uniform(1.0, 1.4)
    rest = templates["less_v"][0] - (dust[0] - dust[3])

    def emission(k_minus_v: Array, sed_rj: Array) -> Array:
        sed = sed_rj / cmb_rj(freq)
        return k_minus_v * sed / (sed[0] - sed[3])

    sync = 0.8 * templates["synch_t_new"] * (FREQ_GHZ[0] / 0.408) ** -3.1
    spinning = rng.uniform(0.6, 0.9) * templates["dust_t_new"] * np.exp(0.15 * scatter * vary("spinning"))
    # What these two leave, where it stands above the noise, is free-free or a source.
    flat = np.maximum(rest - sync - spinning - 25, 0) * 0.85
    if model == "power_law":
        index = rng.uniform(-3.1, -2.9) + 0.1 * scatter * vary("index") + 0.9 * flat / (flat + sync + spinning)
        return dust + emission(rest, ratio ** (index + rng.uniform(-0.1, 0.05) * np.log(ratio)))
    steep = (rest - flat) / (sync + spinning)
    peak_ghz = rng.uniform(18, 24) * np.exp(0.08 * scatter * vary("peak"))
    bump = np.exp(-(np.log(freq / peak_ghz) ** 2) / (2 * rng.uniform(0.45, 0.65) ** 2)) / freq**2
    return (
        dust
        + emission(steep * sync, ratio ** (templates["synch_beta"] - 0.05 + 0.05 * scatter * vary("sync")))
        + emission(steep * spinning, bump)
        + emission(flat, ratio ** (-2.14 + 0.02 * scatter * vary("flat")))
    )


def likely_seeds(templates: dict[str, Array], model: str, keep: Array) -> list[int]:
    """Return the seeds whose foregrounds best match the differences of WMAP's bands, in pixels too large for noise."""
    inside = hp.ud_grade(keep.astype(float), 16) > 0.9

    def mismatch(seed: int) -> float:
        bands = foregrounds(templates, model, seed)
        return float(hp.ud_grade(bands - bands[3] - templates["less_v"], 16)[:, inside].var(axis=1).sum())

    return sorted(range(DRAWS), key=mismatch)[:KEPT]


def simulate(templates: dict[str, Array], model: str, seed: int) -> tuple[Array, Array]:
    """Return the coefficients of the five bands, and of their CMB, at 1° and from l = 2."""
    cmb = gaussian_alm(theory("TT", LMAX)[0] * BEAM**2, model, seed, "cmb")
    noise = []
    for band, depth, fwhm in zip(BANDS, DEPTH_UK_ARCMIN, OWN_FWHM_ARCMIN, strict=True):
        beam_ratio = BEAM / hp.gauss_beam(np.radians(fwhm / 60), LMAX)
        noise.append(gaussian_alm((np.radians(depth / 60) * beam_ratio) ** 2, model, seed, band))
    galaxy = np.array([harmonics(band_map) for band_map in foregrounds(templates, model, seed)])
    return sht.filtered(cmb + galaxy + noise, ELL >= 2), cmb


def setup_of(methods: Sequence[Keys]) -> Setup:
    """Return the WMAP dataset with these methods, and with the simulations' band limit."""
    named = [{"base": "NILC", **keys, "name": f"m{index}"} for index, keys in enumerate(methods)]
    return make_plan(validate(read_config([CONFIG]) | {"methods": named, "lmax": LMAX}, CONFIG)).datasets["wmap"]


class Sky:
    """One simulation, with its needlet maps and the default mask that the workflow would find for it."""

    def __init__(self, bands: Array, cmb: Array, keep: Array) -> None:
        setup = setup_of([{}])
        channels = {key: {"total": alm} for key, alm in zip(setup.channels, bands, strict=True)}
        mask = masks.default_mask(foreground_level(setup, list(bands[:, None])), None, PIXELS.nside)
        self.scales, self.cmb, self.keep = make_scales(setup, None, mask), cmb, keep
        self.maps = [needlet_maps(setup, channels, "total", scale.index) for scale in self.scales]
        self.dipoles = np.linalg.qr(np.insert(PIXELS.directions(np.flatnonzero(keep)), 0, 1, axis=1))[0]

    def cleaned(self, setup: Setup, scale: int) -> Array:
        """Return one cleaned scale of each method, as (method, coefficient)."""
        maps = self.maps[scale]
        # Solving a scale asks a field for no masks.
        driver = Driver({"T": SimpleNamespace(setup=setup, scales=self.scales, weights=None)})
        parts = dict(driver.solve("T", scale, setup.methods, lambda _, rings: maps[:, rings], Communicator()))
        return np.array([sht.resize(parts[key].alm["total"], LMAX) for key in setup.methods])

    def variance(self, alm: Array) -> float:
        """Return the mean square of a cleaned map's error on the kept sky, less its monopole and dipole."""
        error = PIXELS.synthesise(sht.filtered(alm - self.cmb, ELL >= 2)[None])[0][self.keep]
        return float(error @ error - np.sum((error @ self.dipoles) ** 2)) / len(error)


def changes(scale: int) -> list[list[Keys]]:
    """Return the groups of keys to try in a scale.

    Each constraint takes away a direction in which the weights can cancel the CMB by chance. Only the two largest
    scales have so few modes, and so little noise, that it pays to add more than one.
    """
    constraints: list[Keys] = [{"moments": nulled, "partial": {}} for nulled in ([], ["free_free"], ["sync"], ["dust"])]
    constraints += [{"moments": [], "partial": {"free_free": share}} for share in (0.4, 0.7)]
    if scale < 2:
        for first, second, beta in itertools.product((0.4, 0.7, 0.9), (0, 0.4, 0.7, 0.9), (-3.0, -4.0, -5.0, -6.0)):
            shares = {"sync_beta": first} | ({"sync_beta2": second} if second else {})
            constraints.append({"moments": ["free_free"], "partial": shares, "pivots": {"beta_sync": beta}})
    weights: list[Keys] = [{"masked_weight": weight} for weight in (0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)]
    return [constraints, weights, [{"ilc_bias": bias} for bias in (0.0001, 0.001, 0.003, 0.01)]]


def choose(skies: Sequence[Sky]) -> list[Keys]:
    """Return each scale's keys. One group of keys in one scale is changed at a time, if that clearly helps."""
    chosen = [START] * len(PEAKS)
    parts = np.array([[sky.cleaned(setup_of([START]), scale)[0] for scale in range(len(PEAKS))] for sky in skies])
    for scale, group in SWEEPS * [(index, keys) for index in range(len(PEAKS)) for keys in changes(index)]:
        options = [chosen[scale], *(chosen[scale] | change for change in group)]
        setup, others = setup_of(options), parts.sum(axis=1) - parts[:, scale]
        pairs = zip(skies, others, strict=True)
        variance = np.mean([list(map(sky.variance, rest + sky.cleaned(setup, scale))) for sky, rest in pairs], axis=0)
        if variance.min() < (1 - LEAST_GAIN) * variance[0]:
            chosen[scale] = options[variance.argmin()]
            parts[:, scale] = [sky.cleaned(setup_of([chosen[scale]]), scale)[0] for sky in skies]
            print(f"# {variance.min() ** 0.5:.2f} uK with peak {PEAKS[scale]}: {chosen[scale]}", flush=True)
    return chosen


def main(folder: str, mask: str) -> None:
    """Print the chosen method, and a table of errors on seeds that the choice did not see."""
    templates, keep = read_templates(Path(folder)), hp.read_map(mask) > 0.5
    seeds = {model: likely_seeds(templates, model, keep) for model in MODELS}

    def skies(model: str, half: int) -> list[Sky]:
        return [Sky(*simulate(templates, model, seed), keep) for seed in seeds[model][half::2]]

    chosen = choose([sky for model in MODELS for sky in skies(model, 0)])
    method = {"scales": [{"peaks": peak, **keys} for peak, keys in zip(PEAKS, chosen, strict=True)]}
    print(yaml.safe_dump(method, default_flow_style=None, sort_keys=False))
    rivals: dict[str, Keys] = {"chosen": method, "NILC": {}, "NILC_local": {"ilc_bias": 0.02}, "masked": START}
    setup = setup_of(list(rivals.values()))
    ell = np.arange(2 * LMAX + 1)
    window = hp.gauss_beam(np.radians(1), 2 * LMAX) * pixel_window(PIXELS.nside, 2 * LMAX, "T")
    beyond = np.sum(((2 * ell + 1) / (4 * np.pi) * theory("TT", 2 * LMAX)[0] * window**2)[LMAX + 1 :]) ** 0.5
    print(f"The CMB above l = {LMAX}, which no method returns, adds {beyond:.2f} uK in quadrature to each of these.")
    print("| rms error, uK |", " | ".join(rivals), "|")
    for model in MODELS:
        variance = [
            [sky.variance(alm) for alm in np.sum([sky.cleaned(setup, scale) for scale in range(len(PEAKS))], axis=0)]
            for sky in skies(model, 1)
        ]
        print(f"| {model} |", " | ".join(f"{rms:.2f}" for rms in np.mean(variance, axis=0) ** 0.5), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
