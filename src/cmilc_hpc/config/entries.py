"""How the config names a file: `maps.fits`, `maps.fits[EXT]`, or the same at length."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cmilc_hpc.config.values import LISTED, Labels, Names, Real, Section, Text, Whole
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.numbered import REALISATION, THE_REALISATION


def expand_home(path: str) -> str:
    """Return `path` with a leading ~/ replaced. Nothing else in a path is interpreted."""
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def _checked_parts(parts: list[Any]) -> list[str | int]:
    if not all(type(part) is int and part >= 0 or isinstance(part, str) and part.strip() for part in parts):
        raise ValueError(f"found {parts!r:.60}. Give a name or a number, with quotes around a name that starts with {{")
    return parts


def _index_entry(entry: Any) -> Any:
    return THE_REALISATION if isinstance(entry, str) and REALISATION.fullmatch(entry) else entry


Parts = Annotated[list[Any], Field(min_length=1, max_length=3), LISTED, AfterValidator(_checked_parts)]


class FileConfig(Section):
    """A file, wherever one is named. Plain text stands for `file`."""

    file: Text
    """Its path. `maps.fits[EXT]` is short for a `hdu` or a `key` too."""
    hdu: Parts | None = None
    """A FITS extension's name, or its number from 0. A list names those of Q and U, or of I, Q and U."""
    key: Parts | None = None
    """An array in `.npz` or HDF5, likewise."""
    columns: Names | None = None
    """A table's columns: Q and U; I, Q and U; or one. For an array, the names of all its Stokes rows."""
    column: Text | None = None
    """One column."""
    index: Annotated[list[Annotated[Whole, Field(ge=0), BeforeValidator(_index_entry)]], LISTED] = []
    """Places along an array's first axes, from 0. In a suite's maps, one may be `"{realisation}"`."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and raw and all(value is None for value in raw.values()):
            raise ValueError("text is needed here. Put quotes around text that starts with {")
        return {"file": raw} if type(raw) in (str, int, float) else raw

    @model_validator(mode="after")
    def _no_synonyms(self) -> "FileConfig":
        for first, second in (("hdu", "key"), ("column", "columns")):
            if getattr(self, first) and getattr(self, second):
                raise ValueError(f"`{first}` and `{second}` are both given. Keep one.")
        return self

    @property
    def parts(self) -> list[str | int]:
        """Return the extensions or keys."""
        return self.hdu or self.key or []

    @property
    def column_names(self) -> list[str]:
        """Return the columns, however they were given."""
        return [self.column] if self.column else self.columns or []

    def address(self) -> Address:
        """Return the place of a file that is the same for all channels and Stokes parameters."""
        return Address.of(expand_home(self.file), next(iter(self.parts), None), self.column_names, self.index)


class MapConfig(FileConfig):
    """Maps. They take a file's keys, in which `{freq}`, `{name}`, `{stokes}` and `{realisation}` are filled in."""

    channels: Names | None = None
    """In a list, the names of the channels that this entry is for. One without it is for all the others."""


class _WeightConfig(FileConfig, Labels):
    frame: Text | None = None
    """`G`, `C` or `E`, whatever its header says."""
    ordering: Text | None = None
    """`RING` or `NESTED`, likewise."""


class MaskConfig(_WeightConfig):
    """A mask: a file, the default mask of some `fsky`, or their product. It takes a file's keys too."""

    file: Text = ""
    """Its path."""
    fsky: Annotated[Real, Field(ge=0.01, le=1)] | None = None
    """The default mask, keeping this share of the whole sky: that with the faintest foregrounds."""
    apodise_deg: Annotated[Real, Field(ge=0, le=45)] = 0.0
    """Taper it over this distance from wherever it is zero."""

    @model_validator(mode="after")
    def _has_file(self) -> "MaskConfig":
        if not self.file and self.model_dump(exclude_defaults=True).keys() != {"fsky"}:
            raise ValueError("`file` is required, unless `fsky` stands alone. Add it.")
        return self


class TracerConfig(_WeightConfig):
    """A map that a method follows, or the word `foregrounds`. It takes a file's keys too."""

    @property
    def label(self) -> str:
        """Return a name that tells it from any other."""
        if others := self.model_dump(exclude={"file"}, exclude_defaults=True):
            return f"{self.file} {others}"
        return self.file.lower() if self.file.lower() == "foregrounds" else self.file


class FootprintConfig(_WeightConfig, MapConfig):
    """A hit map. It takes a map's keys too. A channel with none sees the whole sky evenly."""


Files = Annotated[list[MapConfig], Field(min_length=1), LISTED]
