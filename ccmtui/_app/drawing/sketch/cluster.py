"""A fundamental configuration on its lattice. A dot is one flip, and a number counts several.

A letter is the level of an excited unit.
"""

from collections.abc import Mapping
from string import ascii_letters

import numpy as np
from rich.text import Text

from ccmengine.core.problem import Site
from ccmengine.core.records import ClusterTable
from ccmengine.model import as_cell
from ccmtui._app.drawing.sketch.lattice import Lattice
from ccmtui._app.drawing.sketch.state import site_style
from ccmtui._app.theme import MUTED

Flips = Mapping[Site, int]


def flips_of(table: ClusterTable, index: int) -> Flips:
    rows = table.sites[table.start[index] : table.start[index + 1]].tolist()
    return {Site(basis, as_cell(cell)): flips for basis, *cell, flips in rows}


def flip_count(lattice: Lattice, flips: Flips) -> int:
    firsts = {unit.sites[0].basis for unit in lattice.model.units}
    return sum(count if count > 0 else site.basis in firsts for site, count in flips.items())


def _mark(lattice: Lattice, site: Site, flips: int) -> tuple[str, str]:
    mark = (
        ascii_letters[(-flips - 1) % len(ascii_letters)] if flips < 0 else "●" if flips == 1 else str(flips)
    )
    return mark, f"bold {site_style(lattice.model, site.basis)}"


def sketch_cluster(lattice: Lattice, flips: Flips, width: int, height: int) -> list[Text]:
    positions = np.array([lattice.position(site) for site in flips])
    low, high = positions.min(axis=0), positions.max(axis=0)
    margin = lattice.bond_length * np.array([1.0, 1.0, 0.0]) * lattice.is_flat
    tight = margin * [1, 0, 0]
    attempts = [(margin, 8), (margin, 6), (margin, 4), (tight, 4), (0 * margin, 4), (0 * margin, 2)]
    if not lattice.is_flat:
        attempts = [(margin, 8), (margin, 6), (margin, 4)]
    elif lattice.model.dimension == 1:
        attempts = [(tight if lattice.is_line else margin * [1, 2, 0], columns) for columns in (6, 4, 2)]

    def fits(extra: np.ndarray, columns: int) -> bool:
        across, down = lattice.span(low - extra, high + extra, columns)
        return across <= width - 2 and (down <= height or lattice.model.dimension == 1)

    extra, columns = next((attempt for attempt in attempts if fits(*attempt)), attempts[-1])
    patch = lattice.patch(low - extra, high + extra, columns, width, height)
    for one, other in patch.joined(lattice.near):
        patch.grid.join(
            patch.spots[one], patch.spots[other], "" if one in flips and other in flips else MUTED
        )
    arrows = dict(zip(patch.spots, lattice.spins.arrows(list(patch.spots)), strict=True))
    for site, (column, row) in sorted(patch.spots.items(), key=lambda item: item[0] in flips):
        mark = _mark(lattice, site, flips[site]) if site in flips else (arrows[site], MUTED)
        patch.grid.write((column, row), *mark)
        if lattice.is_line and columns > 2:
            spin = str(lattice.model.sites[site.basis].spin)
            patch.grid.write((column - len(spin) // 2, row + 1), spin, MUTED)
    return patch.grid.lines()


def cluster_line(lattice: Lattice, flips: Flips) -> Text:
    """The cluster on one line: drawn if the lattice is a chain, else as site@cell."""
    if not lattice.is_line:
        line = Text()
        for site, count in flips.items():
            cell = ",".join(map(str, site.cell[: lattice.model.dimension]))
            line.append(*_mark(lattice, site, count)).append(f" {site.basis + 1}({cell})  ", MUTED)
        return line
    marks = {lattice.place_on_line(site): _mark(lattice, site, count) for site, count in flips.items()}
    line = Text()
    for place in range(min(marks), max(marks) + 1):
        line.append("─" if line else "", MUTED).append(*marks.get(place, ("○", MUTED)))
    return line
