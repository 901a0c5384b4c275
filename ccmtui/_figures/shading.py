"""An image on the terminal: a character that tells its strength without colour, and a colour."""

from collections.abc import Iterator

import numpy as np

from ccmengine.analysis import Array
from ccmtui._figures.figure import Image
from ccmtui._figures.ink import Spot
from ccmtui._figures.legend import SHADES, Pen

# From faint to full, in the terminal's 256 colours.
_COLOURS = (25, 31, 37, 72, 114, 149, 185, 226)
_FAINTEST = 0.03


def shades(image: Image, columns: Array, rows: Array) -> Iterator[tuple[Spot, Pen]]:
    """For cells centred on these values. A row takes the mean over its height, so that no thin line is lost."""
    half, edges = (rows[1] - rows[0]) / 2, np.append(image.y, 2 * image.y[-1] - image.y[-2])
    edges -= (edges[1] - edges[0]) / 2
    for column, x in enumerate(columns):
        values = np.nan_to_num(image.values[np.abs(image.x - x).argmin()]).clip(0)
        below = np.append(0.0, np.cumsum(values)) * (edges[1] - edges[0])
        inside = np.interp(rows + half, edges, below) - np.interp(rows - half, edges, below)
        shares = np.sqrt(np.minimum(inside / (2 * half) / image.full, 0.999))
        for row in np.flatnonzero(shares**2 > _FAINTEST).tolist():
            share = shares[row]
            yield (
                (column, row),
                (SHADES[int(share * len(SHADES))], f"color({_COLOURS[int(share * len(_COLOURS))]})"),
            )
