"""Simulate the files that config/planck.yaml names, in the layout of Planck's own, with r = 0.

Usage: python validation/make_planck_lookalike.py RIMOS [NSIDE]

It writes data/planck/ in the working directory, which must hold config/. RIMOS is a folder with an LFI and an HFI
instrument model. NSIDE is HFI's, 2048 by default, which takes 22 GB; LFI's is half of it.
"""

import sys
from pathlib import Path

import healpy as hp
import numpy as np
import yaml
from astropy.io import fits

from cmilc_hpc.common import Array
from cmilc_hpc.config.patterns import Table, addresses
from cmilc_hpc.config.schema import MapsConfig
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic
from cmilc_hpc.sky.simulation import Sky, cmb_alm
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

# Not Planck's figures: the two highest channels only need noise well below their dust.
UNPOLARISED_DEPTHS = {"545": 1e3, "857": 5e4}
KEPT_PERCENT = (20, 40, 60, 70, 80, 90, 97, 99)
MISSING_SHARE = 1e-5


def write(path: str, columns: dict[str, Array], form: str, unit: str | None) -> None:
    """Write a NESTED table with one pixel to a row."""
    table = fits.BinTableHDU.from_columns([fits.Column(name, form, unit, array=one) for name, one in columns.items()])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=hp.npix2nside(len(table.data)))
    table.header.update(COORDSYS="GALACTIC", POLCCONV="COSMO", BAD_DATA=hp.UNSEEN, EXTNAME="FREQ-MAP")
    table.writeto(path, overwrite=True)


def write_instrument_models(rimos: Path, folder: Path) -> None:
    """Copy both models. An early one of HFI has no band of the polarised detectors alone, so that of all stands in."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "LFI_RIMO_R3.31.fits").write_bytes(next(rimos.glob("LFI_RIMO*")).read_bytes())
    with fits.open(next(rimos.glob("HFI_RIMO*"))) as hdus:
        if "BANDPASS_PSB353" not in hdus:
            hdus.append(hdus["BANDPASS_F353"].copy())
            hdus[-1].name = "BANDPASS_PSB353"
        hdus.writeto(folder / "HFI_RIMO_R3.00.fits", overwrite=True)


def make_lookalike(rimos: Path, nside: int) -> None:
    """Write both halves of nine channels, and the Galactic masks."""
    folder, rng, lmax = Path("data/planck"), np.random.default_rng(0), min(2 * nside, 1024)
    write_instrument_models(rimos, folder)
    config = yaml.safe_load(Path("config/planck.yaml").read_text())["datasets"]["planck"]
    table = Table.of({one.name: one for one in read_instrument(config["instrument"])}, ())
    splits = [table.assign(entries) for entries in MapsConfig.model_validate(config["maps"]).splits]
    depths = {one.name: one.depth_p_uk_arcmin for one in read_instrument("planck")} | UNPOLARISED_DEPTHS
    galaxy, bands = Synthetic(Galaxy(), min(nside, 512)), [one.band for one in table.kept.values()]
    analyses = [Analysis(field, Needlets((0,), lmax), 0, "G", False, None, True) for field in "TB"]
    cmb = np.array([cmb_alm(Sky(), 0, field, lmax) for field in "TEB"], np.complex64)
    foregrounds = zip(*(galaxy.harmonics(one, bands, iter(())) for one in analyses), strict=True)
    for (name, channel), fields in zip(table.kept.items(), foregrounds, strict=True):
        pixels, polarised = Healpix(nside // 2 if channel.freq_ghz < 90 else nside), name not in UNPOLARISED_DEPTHS
        held, unit = min(lmax, pixels.limit), "K_CMB" if polarised else "MJy/sr"
        parts = list(zip(analyses, (cmb[:1], cmb[1:]), fields, strict=True))[: 1 + polarised]
        sky = [pixels.synthesise(sht.filtered(one + more, how.beam(channel, pixels, held))) for how, one, more in parts]
        sky = np.concatenate(sky).astype(np.float32)[:, hp.nest2ring(pixels.nside, np.arange(pixels.size))]
        sigma = np.radians(depths[name] / 60) / pixels.resolution * np.float32([1, 2**0.5, 2**0.5])[: len(sky), None]
        for entries in splits:
            maps = sky + sigma.astype(np.float32) * rng.standard_normal(sky.shape, np.float32)
            maps /= to_uk_cmb(parse_unit(channel.unit or unit), channel.band)
            maps[:, rng.integers(pixels.size, size=round(MISSING_SHARE * pixels.size))] = hp.UNSEEN
            others = [
                "HITS",
                *(f"{pair}_COV" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")[: 6 if polarised else 1]),
            ]
            columns = dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), maps, strict=False))
            columns |= dict.fromkeys(others, np.ones(pixels.size, np.float32))
            write(addresses(entries[name], channel, "T")[0].path, columns, "E", unit)
    height = np.abs(hp.pix2vec(nside, np.arange(12 * nside**2), nest=True)[2])
    masks = {f"GAL{kept:03}": (height > 1 - kept / 100).astype(np.uint8) for kept in KEPT_PERCENT}
    write(config["mask"]["file"], masks, "B", None)


if __name__ == "__main__":
    make_lookalike(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 2048)
