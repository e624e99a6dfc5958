"""What errors in the channels' gains, angles and band centres do to their maps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.moments import Pivots, mixing_matrix

# The columns of the instrument's table that hold a channel's `errors`, each one sigma.
ERRORS = ("gain_error", "angle_error_deg", "centre_error_ghz")
# A numerical guard: slopes are differences over this share of the frequency.
STEP = 1e-4
# Dust and synchrotron are about as bright as the CMB's B modes near this frequency.
EQUAL_GHZ = 80.0


def slope_matrix(bands: Sequence[Band]) -> Array:
    """Return S, (channel, channel), such that S d is the change of the channels d as each band moves up by 1 GHz.

    The CMB, dust and synchrotron are fitted to d, and the last two follow their spectra. The CMB stays, as the maps are
    calibrated on it.
    """
    spectra, centres = ("dust", "sync"), np.array([np.dot(band.weight, band.freq_ghz) for band in bands])
    moved = [
        replace(band, freq_ghz=tuple(np.add(band.freq_ghz, STEP * centre)), shape=None)
        for band, centre in zip(bands, centres, strict=True)
    ]
    mixing, higher = (mixing_matrix(own, spectra, Pivots()) for own in (bands, moved))
    scales = mixing[np.argmin(np.abs(centres - EQUAL_GHZ))]
    weights = 1 / np.linalg.norm(mixing / scales, axis=1)
    amplitudes = np.linalg.pinv(weights[:, None] * mixing / scales) * weights
    return (higher - mixing) / scales / (STEP * centres[:, None]) @ amplitudes


def error_matrices(channels: Sequence[Channel]) -> dict[tuple[int, int], Array]:
    """Return what one sigma of each error adds to the B modes, by the indices of its channel and of its kind.

    Each is (2, channel, channel), and acts on the channels' B and on their E. A gain g adds g B, an angle α adds 2α E,
    and a band's shift δν adds δν S B, with the `slope_matrix` S.
    """
    own, matrices = np.eye(len(channels)), {}
    for row, channel in enumerate(channels):
        for kind in np.flatnonzero(channel.errors).tolist():
            unit = (own, np.radians(2) * own, slope_matrix([each.band for each in channels]))[kind]
            matrices[row, kind] = np.zeros((2, *own.shape))
            matrices[row, kind][int(kind == 1), row] = channel.errors[kind] * unit[row]
    return matrices


def miscalibrated(alm: Array, turned: Array, gain: float, angle_deg: float) -> Array:
    """Return a field under a gain of 1 + `gain`, and an angle. `turned` is the field under one of 45°."""
    angle = np.radians(2 * angle_deg)
    return (float((1 + gain) * np.cos(angle)) * alm + float((1 + gain) * np.sin(angle)) * turned).astype(alm.dtype)


def turned_by_45(alm: Array) -> Array:
    """Return i (E + iB), as (2, coefficient). T, which is (1, coefficient), has no angle, and gives zeros."""
    return np.array([-alm[1], alm[0]]) if len(alm) == 2 else np.zeros_like(alm)
