"""Rotations between the Galactic (G), equatorial (C) and ecliptic (E) frames, at J2000."""

from cmilc_hpc.common import Array


def rotation(source: str | None, target: str | None) -> Array | None:
    """Return the (3, 3) matrix that takes a unit vector from one frame to another.

    It is None if the frames are the same, or if either is unknown.
    """
    if source is None or target is None or source == target:
        return None
    import healpy  # It takes a second to import, which a dataset in one frame need not pay.

    return healpy.Rotator(coord=[source, target]).mat
