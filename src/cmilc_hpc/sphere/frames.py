"""Rotations between the Galactic (G), equatorial (C) and ecliptic (E) frames, at J2000."""

import numpy as np

from cmilc_hpc.common.types import Array

_OBLIQUITY = np.radians(23.4392911)
_FROM_EQUATORIAL = {
    "C": np.eye(3),
    "G": np.array(
        [
            [-0.0548755604162154, -0.8734370902348850, -0.4838350155487132],
            [0.4941094278755837, -0.4448296299600112, 0.7469822444972189],
            [-0.8676661490190047, -0.1980763734312015, 0.4559837761750669],
        ]
    ),
    "E": np.array(
        [
            [1, 0, 0],
            [0, np.cos(_OBLIQUITY), np.sin(_OBLIQUITY)],
            [0, -np.sin(_OBLIQUITY), np.cos(_OBLIQUITY)],
        ]
    ),
}


def rotation(source: str | None, target: str | None) -> Array | None:
    """Return the matrix that takes a direction from one frame to another, or None if none is called for."""
    if source is None or target is None or source == target:
        return None
    return _FROM_EQUATORIAL[target] @ _FROM_EQUATORIAL[source].T
