"""Rotations between the Galactic (G), equatorial (C) and ecliptic (E) frames, at J2000."""

from cmilc_hpc.common import Array


def rotation(source: str | None, target: str | None) -> Array | None:
    """Return the matrix that takes a direction from one frame to another, or None if none is called for."""
    if source is None or target is None or source == target:
        return None
    import healpy  # It takes a second to import, which a dataset in one frame need not pay.

    return healpy.Rotator(coord=[source, target]).mat
