"""Many pictures on one figure, as a single image: an axes for each would be ten times slower."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from cmilc_hpc.common.types import Array
from cmilc_hpc.report.style import WIDTH

# With no more than 256 colours, a PDF stores one byte per pixel.
LEVELS = 253
UNSEEN, PAPER = LEVELS, LEVELS + 1
BAR_ROOM = 0.5


@cache
def _palette() -> Array:
    colours = colormaps["RdBu_r"](np.linspace(0, 1, LEVELS), bytes=True)
    return np.vstack([colours, [[170, 170, 170, 255], [255, 255, 255, 255]]]).astype(np.uint8)


def shades(values: Array) -> Array:
    """Return the colour numbers of values from −1 to 1. NaN is grey."""
    levels = np.rint((np.clip(values, -1, 1) + 1) * (LEVELS - 1) / 2)
    return np.where(np.isnan(levels), UNSEEN, levels).astype(np.uint8)


class Mosaic:
    """A grid of tiles of one shape, with colour bars beneath. Positions are in inches from the top left."""

    def __init__(
        self,
        grid: tuple[int, int],
        tile: tuple[int, ...],
        *,
        left: float = 0.1,
        top: float = 0.25,
        gaps: tuple[float, float] = (0.04, 0.04),
        right: float = 0.1,
        below: float = 0.0,
    ) -> None:
        """`grid`, `tile` (in pixels) and `gaps` (in inches) are each given as (down, across)."""
        columns, self._origin = grid[1], (left, top)
        self._pixel = (WIDTH - left - right - gaps[1] * (columns - 1)) / (columns * tile[1])
        self._pitch = [size + max(round(gap / self._pixel), 1) for size, gap in zip(tile, gaps, strict=True)]
        shape = [pitch * (count - 1) + size for pitch, count, size in zip(self._pitch, grid, tile, strict=True)]
        self._pixel = (WIDTH - left - right) / shape[1]
        self._canvas = np.full(shape, PAPER, np.uint8)
        self.tile_height, self.tile_width = tile[0] * self._pixel, tile[1] * self._pixel
        self._bottom = top + shape[0] * self._pixel + below
        self._figure = Figure((WIDTH, self._bottom + BAR_ROOM))
        self.ax = self._figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(self._bottom + BAR_ROOM, 0))
        self.ax.set_axis_off()

    def corner(self, row: int, column: int) -> tuple[float, float]:
        """Return x and y of a tile's top left corner."""
        left, top = self._origin
        return left + column * self._pitch[1] * self._pixel, top + row * self._pitch[0] * self._pixel

    def place(self, row: int, column: int, tile: Array) -> None:
        """Put in a tile of colour numbers."""
        y, x = row * self._pitch[0], column * self._pitch[1]
        self._canvas[y : y + tile.shape[0], x : x + tile.shape[1]] = tile

    def text(self, x: float, y: float, text: str, **options: Any) -> None:
        """Write a label, centred unless told otherwise."""
        options = {"ha": "center", "va": "center", "size": 7.5, **options}
        self.ax.text(x, y, text, **options)

    def heading(self, row: int, column: int, text: str) -> None:
        """Write above a tile."""
        x, y = self.corner(row, column)
        self.text(x + self.tile_width / 2, y - 0.09, text)

    def _image(self, numbers: Array, x: float, y: float, width: float, height: float) -> None:
        extent = (x, x + width, y + height, y)
        self.ax.imshow(_palette()[numbers], extent=extent, aspect="auto", interpolation="none")

    def colour_bar(self, centre: float, width: float, ticks: Sequence[str], label: str) -> None:
        """Draw a colour bar, with evenly spaced ticks from end to end."""
        x, y = centre - width / 2, self._bottom + 0.08
        self._image(np.arange(LEVELS)[None], x, y, width, 0.08)
        for place, tick in zip(np.linspace(x, x + width, len(ticks)), ticks, strict=True):
            self.text(place, y + 0.17, tick, size=7)
        self.text(centre, y + 0.31, label, size=7)

    def finish(self) -> Figure:
        """Return the figure."""
        height, width = self._canvas.shape
        self._image(self._canvas, *self._origin, width * self._pixel, height * self._pixel)
        return self._figure
