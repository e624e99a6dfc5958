"""PICO frequency maps of the built-in sky, in the layout that a user brings them in."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.maps import write_map
from cmilc_hpc.io.tables import write_table
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic
from cmilc_hpc.sky.simulation import Sky, cmb_alm
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix

COMPONENTS = ("total", "foregrounds", "noise")


def make_maps(folder: Path, nside: int, count: int | None = None, components: Sequence[str] = COMPONENTS) -> None:
    """Write each component of each channel, or of `count` of them, a mask, and last the instrument's table."""
    folder.mkdir(parents=True, exist_ok=True)
    channels, lmax, rng = read_instrument("pico"), min(2 * nside, 2048), np.random.default_rng(1)
    channels = [channels[round(index)] for index in np.linspace(0, len(channels) - 1, count or len(channels))]
    emission = Synthetic(Galaxy(), min(nside, 1024)).emission(lmax, polarised=True)
    cmb = np.array([cmb_alm(Sky(), 0, field, lmax) for field in "EB"], np.complex64)
    level = healpix.smoothed(np.hypot(*emission(100.0)), masks.TAPER_DEG, masks.COARSE_NSIDE)
    write_map(folder / "mask.fits", masks.default_mask(level, None, nside), names=["MASK"], unit=None, frame="G")
    for channel in channels:
        beam = channel.beam(lmax, "B")
        galaxy = (channel.band.rj_weights()[0] * emission(channel.freq_ghz)).astype(np.float32)
        foregrounds = Healpix(nside).synthesise(sht.filtered(Healpix.of(galaxy).analyse(galaxy, lmax), beam))
        noise = rng.standard_normal(foregrounds.shape, np.float32)
        noise *= np.radians(channel.depth_p_uk_arcmin / 60) / Healpix(nside).resolution
        seen = Healpix(nside).synthesise(sht.filtered(cmb, beam))
        maps = {"total": seen + foregrounds + noise, "cmb": seen, "foregrounds": foregrounds, "noise": noise}
        for component in components:
            values = maps[component]
            # Temperature is never read. It is there up to nside 512 because BROOM expects three columns.
            columns = np.vstack([values[:1], values]) if nside <= 512 else values
            path = folder / f"{component}_{channel.freq_ghz:03.0f}.fits"
            write_map(path, columns, names=list("IQU")[-len(columns) :], unit="uK_CMB", frame="G")
    names = ("freq_ghz", "fwhm_arcmin", "depth_p_uk_arcmin")
    write_table(folder / "instrument.csv", names, [{name: getattr(one, name) for name in names} for one in channels])


def make_suite(folder: Path, nside: int, realisations: int) -> dict[str, Any]:
    """Write a suite with shared foregrounds, and return its dataset. To save disk, all realisations link to one."""
    shutil.rmtree(folder, ignore_errors=True)
    make_maps(folder, nside, components=("cmb", "foregrounds", "noise"))
    maps = {"foregrounds": str(folder / "foregrounds_{freq:03.0f}.fits")}
    for component in ("cmb", "noise"):
        for path in list(folder.glob(f"{component}_*.fits")):
            for number in range(realisations):
                path.with_stem(f"{path.stem}_{number}").hardlink_to(path)
        maps[component] = str(folder / f"{component}_{{freq:03.0f}}_{{realisation}}.fits")
    return {"instrument": str(folder / "instrument.csv"), "maps": maps, "mask": str(folder / "mask.fits")}
