"""HEALPix files in chosen layouts, written by astropy."""

import numpy as np
from astropy.io import fits

NSIDE = 8
NPIX = 12 * NSIDE**2
SKY = np.random.default_rng(1).normal(size=(3, NPIX)).astype(np.float32)
IQU = dict(zip(("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), SKY, strict=True))
_FORMS = {"float32": "E", "float64": "D", "int16": "I", "int32": "J", "int64": "K", "uint8": "B", "bool": "L"}


def table(columns=IQU, *, repeat=1, unit="uK_CMB", **cards):
    """Return a table of the named arrays. A card set to None is left out."""
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(name, f"{repeat}{_FORMS[values.dtype.name]}", unit, array=values.reshape(-1, repeat))
            for name, values in columns.items()
        ]
    )
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": NSIDE} | cards
    hdu.header.update({key: value for key, value in cards.items() if value is not None})
    return hdu


def save(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return str(path)


def set_card(path, key, value):
    """Overwrite the last card called `key` in place, as no FITS library would."""
    raw = path.read_bytes()
    start = raw.rindex(f"{key:<8}=".encode())
    path.write_bytes(raw[:start] + f"{key:<8}= {value:>20}".ljust(80).encode() + raw[start + 80 :])
