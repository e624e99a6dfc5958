"""The kinds of value and of section that the config is made of."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.io.map_keywords import parse_keyword
from cmilc_hpc.io.units import parse_unit


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"found {str(value).lower()}, but a number is needed")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"the comma in '{value}' may mark decimals or thousands. Write it without a comma")
    return text.replace(",", ".") if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text) else text


def _text(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError("text is needed here. Put quotes around text that starts with {")
    return str(value) if type(value) in (int, float) else value


def _numbers(value: Any, read: Callable[[Any], Any], info: ValidationInfo) -> Any:
    """Read a list of numbers, in which a comma may have been meant to mark decimals or to separate values."""
    parts = [part.strip() for part in value.split(",")] if isinstance(value, str) and "," in value else []
    listed = f"[{', '.join(parts)}]"
    try:
        numbers = read(value)
    except ValidationError as error:
        if parts:
            raise ValueError(f"found '{value}'. Write a list as {listed}, and decimals with a point.") from None
        if info.field_name not in ("peaks", "edges", "merge") and re.search(r"(?<![\d.])\d+, \d+[,\]]", str(value)):
            reason = error.errors()[0]["msg"].replace("Input", "Each").replace(" after validation", "")
            raise ValueError(
                f"found {value}. {reason}. A comma ends a value, so write decimals with a point."
            ) from None
        raise
    with suppress(ValidationError):
        if parts and len(set(read(parts))) == len(parts) and info.context is not None:
            info.context.append(
                f"`{info.field_name}: {value}` is read as the one number {numbers[0]:g}, but may mean the list "
                f"{listed}. Write {numbers[0]:g} or {listed}."
            )
    return numbers


LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
LISTED = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
NUMBERS = WrapValidator(_numbers)

Real = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]+$"), BeforeValidator(_text)]
Names = Annotated[list[Text], Field(min_length=1), LISTED]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Multipole = Annotated[Whole, Field(ge=0, le=6143)]  # 3 nside - 1 at nside 2048.
IlcBias = Annotated[Real, Field(ge=0, le=0.2)]
Spread = Annotated[tuple[Real, Annotated[Real, Field(ge=0)]], NUMBERS]  # A mean and a standard deviation.


class Section(BaseModel):
    """A mapping whose keys may be in any letter case, and must all be known."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keys = [str(key).strip().lower() for key in given]
        if repeated := [key for key, count in Counter(keys).items() if count > 1]:
            raise ValueError(f"the key '{repeated[0]}' is given twice. Remove one.")
        # An unknown key is passed on, with a hint for its value, so that pydantic reports it among the other faults.
        return {
            key: value if key in cls.model_fields else suggest(key, cls.model_fields)
            for key, value in zip(keys, given.values(), strict=True)
            if value is not None or key not in cls.model_fields
        }


class Labels(Section):
    """A section with keys that a FITS header may state too."""

    @field_validator("unit", "ordering", "frame", "polarisation_convention", check_fields=False)
    @classmethod
    def _as_in_headers(cls, text: str, info: ValidationInfo) -> str | None:
        try:
            if info.field_name == "unit":
                return text if parse_unit(text) else None
            return parse_keyword(str(info.field_name), text)
        except CmilcError as error:
            raise ValueError(str(error)) from None
