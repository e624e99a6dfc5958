"""FITS header cards, to and from their 80 characters of text."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping

BLOCK = 2880
CARD = 80
Cards = dict[str, str | int | float]

_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_INTEGER = re.compile(r"[+-]?[0-9]+")
_REAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[EeDd][+-]?[0-9]+)?")


def parse_cards(lines: Iterable[str]) -> Cards:
    """Return the values of a header's cards by upper-case key, with long strings joined."""
    cards: Cards = {}
    key = ""
    for line in lines:
        if line.startswith("CONTINUE"):
            head = cards.get(key)
            if isinstance(head, str) and head.endswith("&"):
                cards[key] = head[:-1] + str(_parse_value(line[8:]))
        elif line.startswith("HIERARCH ") and "=" in line:
            name, _, text = line[9:].partition("=")
            key = name.strip().upper()
            cards[key] = _parse_value(text)
        elif line[8:9] == "=" and not line.startswith(("COMMENT ", "HISTORY ")):
            key = line[:8].strip().upper()
            cards[key] = _parse_value(line[9:])
    return cards


def _parse_value(text: str) -> str | int | float:
    if match := _STRING.match(text):
        return match[1].replace("''", "'").rstrip()
    word = text.partition("/")[0].strip()
    if word in ("T", "F"):
        return word == "T"
    if _INTEGER.fullmatch(word):
        return int(word)
    return float(word.upper().replace("D", "E")) if _REAL.fullmatch(word) else word


def format_header(cards: Mapping[str, str | int | float]) -> bytes:
    """Return a whole header, padded to a block. Characters that FITS forbids are escaped as in Python."""
    lines = [line for key, value in cards.items() for line in _format_card(key.upper(), value)]
    text = "".join(line.ljust(CARD) for line in [*lines, "END"])
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _format_card(key: str, value: str | int | float) -> list[str]:
    if not re.fullmatch(r"[A-Z0-9_.-]{1,40}", key):
        raise ValueError(f"{key!r} cannot be a FITS keyword")
    standard = len(key) <= 8 and "." not in key
    head = f"{key:<8}= " if standard else f"HIERARCH {key} = "
    if isinstance(value, bool):
        return [head + ("T" if value else "F").rjust(20)]
    if isinstance(value, numbers.Integral):
        return [head + str(value).rjust(20)]
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return [head + repr(float(value)).upper().rjust(20)]

    text = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), str(value))
    lines, piece = [], ""
    for character in text:
        quoted = "''" if character == "'" else character
        if len(head + piece + quoted) > CARD - 3:
            lines.append(f"{head}'{piece}&'")
            head, piece = "CONTINUE  ", ""
        piece += quoted
    return [*lines, f"{head}'{piece:<8}'" if standard else f"{head}'{piece}'"]
