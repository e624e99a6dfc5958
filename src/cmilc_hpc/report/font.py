"""A small copy of Matplotlib's font, for the PDFs.

Each PDF embeds the glyphs that it uses. Cutting them from the whole font, time after time, took as long as all the
rest of the report.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from fontTools import subset
from fontTools.ttLib import TTFont
from matplotlib import font_manager

WHOLE = "DejaVu Sans"
COMMON = "".join(map(chr, range(32, 127))) + "±×°−…′ℓμσδχ⁻⁰¹²³⁴⁵⁶⁷⁸⁹"


@cache
def glyphs() -> frozenset[int]:
    """Return the characters that a figure can show."""
    return frozenset(font_manager.get_font(font_manager.findfont(WHOLE)).get_charmap())


@contextmanager
def small_font() -> Iterator[list[str]]:
    """Yield the font families to try in turn: the copy, the whole font, and whatever a browser has."""
    options = subset.Options(hinting=False, glyph_names=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    cutter = subset.Subsetter(options)
    cutter.populate(text=COMMON)
    with tempfile.TemporaryDirectory(prefix="cmilc-font-") as folder:
        # Matplotlib remembers the file of each family, so every copy needs a name of its own.
        entry = font_manager.FontEntry(fname=str(Path(folder, "small.ttf")), name=Path(folder).name, size="scalable")
        with TTFont(str(font_manager.findfont(WHOLE)), recalcTimestamp=False) as font:
            cutter.subset(font)
            font.save(entry.fname)
        font_manager.fontManager.ttflist.append(entry)
        try:
            yield [entry.name, WHOLE, "sans-serif"]
        finally:
            font_manager.fontManager.ttflist.remove(entry)


def for_browsers(svg: bytes) -> bytes:
    """Return an SVG picture that asks for no copy, and whose maths can fall back on another font."""
    svg = re.sub(rb"'cmilc-font-\w+', ", b"", svg)
    return re.sub(rb"('DejaVu Sans')(?=[;\"])", rb"\1, Verdana, Arial, sans-serif", svg)
