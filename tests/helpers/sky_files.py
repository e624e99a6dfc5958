"""A small band-limited sky, made with healpy, and datasets that hold it in any form."""

from functools import cache

import healpy as hp
import numpy as np
from scipy.constants import c, h, k

from cmilc_hpc.sky.cmb import theory

NSIDE, LMAX = 32, 64
FREQS = (30, 60, 100, 150, 220, 340)
FWHMS = (70, 60, 50, 40, 35, 30)
DEPTHS = (10, 5, 3, 3, 5, 12)
COMPONENTS = ("total", "foregrounds", "noise")
SETTINGS = {"methods": ["NILC", "cMILC06"], "a_lens": [0.4], "lmax": LMAX, "needlets": {"peaks": [0, 30]}}


def rj_per_cmb(freq_ghz):
    x = h * freq_ghz * 1e9 / (k * 2.7255)
    return x**2 * np.exp(x) / np.expm1(x) ** 2


def mjy_sr_per_uk_cmb(freq_ghz):
    return 2 * k * (freq_ghz * 1e9 / c) ** 2 * 1e14 * rj_per_cmb(freq_ghz)


def gaussian(rng, spectrum):
    """Draw T, E and B with these spectra."""
    ell, m = hp.Alm.getlm(LMAX)
    real, imaginary = rng.normal(size=(2, 3, len(ell)))
    unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return unit * (ell >= 2) * np.sqrt(np.broadcast_to(spectrum, (3, LMAX + 1))[:, ell])


def pixels_of(alm, nside=NSIDE):
    return hp.alm2map(alm, nside, lmax=LMAX)


def latitude(nside=NSIDE):
    return hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]


def galactic_mask(nside=NSIDE, frame="G"):
    """Return a mask that rises from 0 to 1 between Galactic latitudes of 20 and 40 degrees."""
    z = hp.Rotator(coord=[frame, "G"])(hp.pix2vec(nside, np.arange(12 * nside**2)))[2]
    return np.sin(np.pi / 2 * np.clip(np.degrees(np.arcsin(np.abs(z))) / 20 - 1, 0, 1)) ** 2


@cache
def sky(freqs=FREQS, fwhms=FWHMS, depths=DEPTHS):
    """Return each component's T, E and B in uK_CMB, as (channel, field, coefficient). Do not change them."""
    rng, ell = np.random.default_rng(5), np.arange(LMAX + 1)
    cmb = gaussian(rng, [theory(pair, LMAX)[0] for pair in ("TT", "EE", "BB")])
    steep = np.array([[100], [2], [1]]) * (ell + 1.0) ** -2.5
    plane = 1 + 10 * np.exp(-((latitude() / 10) ** 2))
    dust, sync = (plane * pixels_of(gaussian(rng, power * steep)) for power in (3, 60))
    beta_dust, beta_sync, _ = (field / field.std() for field in pixels_of(gaussian(rng, (ell + 1.0) ** -4)))
    found = {name: [] for name in COMPONENTS}
    for freq, fwhm, depth in zip(freqs, fwhms, depths, strict=True):
        planck = np.expm1(h * 353e9 / (k * 20)) / np.expm1(h * freq * 1e9 / (k * 20))
        emission = dust * (freq / 353) ** (2.54 + 0.04 * beta_dust) * planck + sync * (freq / 23) ** (
            0.06 * beta_sync - 3
        )
        beam = hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True).T[:3, hp.Alm.getlm(LMAX)[0]]
        foregrounds = beam * hp.map2alm(emission / rj_per_cmb(freq), LMAX, iter=0)
        noise = gaussian(rng, np.radians(depth / 60) ** 2)
        for name, alm in zip(COMPONENTS, (beam * cmb + foregrounds + noise, foregrounds, noise), strict=True):
            found[name].append(alm)
    return {name: np.array(alm) for name, alm in found.items()}


def halves(seed=0):
    """Return two splits of `sky`, as (split, channel, IQU, pixel)."""
    rng = np.random.default_rng(seed)
    difference = np.array([gaussian(rng, np.radians(depth / 60) ** 2) for depth in DEPTHS])
    return np.array([list(map(pixels_of, sky()["total"] + sign * difference)) for sign in (1, -1)])


def write_splits(folder, splits, **keys):
    """Write maps like those of `halves`, and return the dataset's config."""
    dataset = write_dataset(folder, lambda path, maps, _: write(path, maps), components=dict(enumerate(splits)), **keys)
    return dataset | {"maps": {"splits": list(dataset["maps"].values())}}


def write(path, maps, **options):
    defaults = {"dtype": np.float32, "coord": "G", "column_units": "uK_CMB", "overwrite": True}
    hp.write_map(path, maps, **defaults | options)


def plain(path, alm, freq):
    write(path, pixels_of(alm))


def write_dataset(folder, writer=plain, *, components=None, freqs=FREQS, fwhms=FWHMS, suffix=".fits", **keys):
    """Write each map with writer(path, alm, freq_ghz), and return the dataset's config with further `keys`."""
    folder.mkdir(exist_ok=True)
    components = components or sky()
    rows = "".join(f"{freq},{fwhm}\n" for freq, fwhm in zip(freqs, fwhms, strict=True))
    (folder / "instrument.csv").write_text(f"freq_ghz,fwhm_arcmin\n{rows}")
    write(folder / "mask.fits", galactic_mask(), column_units=None)
    for name, channels in components.items():
        for freq, alm in zip(freqs, channels, strict=True):
            writer(folder / f"{name}_{freq:03}{suffix}", alm, freq)
    maps = {name: str(folder / f"{name}_{{freq:03.0f}}{suffix}") for name in components}
    return {"instrument": str(folder / "instrument.csv"), "maps": maps, "mask": str(folder / "mask.fits"), **keys}


def config_of(dataset, **settings):
    return {"datasets": {"mine": dataset}, **SETTINGS, **settings}
