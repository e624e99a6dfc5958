"""What is known of a map before its values are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cmilc_hpc.io.address import Address
from cmilc_hpc.io.arrays import Selection
from cmilc_hpc.io.hdus import Column
from cmilc_hpc.io.units import Unit
from cmilc_hpc.sphere.pixelisation import Pixelisation

MAX_NSIDE = 8192  # A guard on memory: one such map takes 6 GB in double precision.
# No sky is this bright in any unit, while UNSEEN is, even after a change of sign or from uK to K.
BRIGHTEST = 1e23
# A channel's row in a cube (one array of all channels), for each number of channels that the cube may hold.
CubeRow = Mapping[int, int]
_FRAME_NAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic", None: "frame unstated"}


@dataclass(frozen=True)
class Request:
    """The `field` that is wanted, and what the config says: that fills what a header lacks, and may not contradict it.

    A field is "T", "E", "B", "Q" or "U"; or "lensing" or "mask", which need no unit. A mask is for the field `masked`.
    An address's columns override the dataset's `columns`. `cube` is set for a file that holds all channels.
    """

    field: str
    unit: str | None = None
    ordering: str | None = None
    frame: str | None = None
    convention: str | None = None
    columns: Sequence[str] | None = None
    masked: str = "B"
    cube: CubeRow | None = None


@dataclass(frozen=True)
class MapFile:
    """All that is needed to read one field from a file. `kind` is "map" or "alm", and `layout` describes its pixels.

    `columns` are Q and U or one column; for coefficients, the real and imaginary parts of each field.
    `indices` holds the pixel numbers of each of them (none for a whole sky), or l² + l + m + 1 of each field.
    `freq` is the frequency that the header states, in any unit. `double` says that the values are stored as float64.

    `part` is the extension or key of an array, or of a table that the user chose. `rows` selects each of the `columns`
    from an array. If Q and U are stored apart, this describes Q and `second` describes U. With `verified`, the
    checksum is tested when the values are read. `notes` say what had to be assumed. It was found at the
    `addresses`, for the `request`.
    """

    path: str
    kind: str
    pixels: Pixelisation
    layout: str
    columns: tuple[Column, ...]
    indices: tuple[Column, ...] = ()
    ordering: str = "RING"
    first_pixel: int = 0
    alm_lmax: int | None = None
    frame: str | None = None
    convention: str = "COSMO"
    unit: Unit | None = None
    double: bool = False
    freq: float | None = None
    part: str | int | None = None
    rows: tuple[Selection, ...] = ()
    second: "MapFile | None" = None
    verified: bool = True
    states_convention: bool = False
    notes: tuple[str, ...] = ()
    addresses: tuple[Address, ...] = field(default=(), compare=False)
    request: Request | None = field(default=None, compare=False)

    @property
    def files(self) -> tuple["MapFile", ...]:
        return (self, self.second) if self.second else (self,)

    @property
    def label(self) -> str:
        """Return its name in a message."""
        return " + ".join(file.path + (f"[{file.part}]" if file.part else "") for file in self.files)

    @property
    def nside(self) -> int:
        return self.pixels.nside

    @property
    def column_names(self) -> tuple[str, ...]:
        return tuple(column.name for file in self.files for column in file.columns)

    @property
    def hdus(self) -> tuple[int, ...]:
        """Return the extension of each field that is read, as (1, 1) for Q and U in one table."""
        return tuple(column.hdu for column in self.indices or self.columns)

    def describe(self) -> str:
        """Return what was understood, on one line and without the path."""
        parts = [self.layout, *([self.unit.label] if self.unit else []), _FRAME_NAMES[self.frame]]
        if self.kind == "map":
            parts += [self.convention] if len(self.column_names) == 2 else []
            parts.append("+".join(self.column_names))
        return ", ".join(parts)
