"""The lattice with the spins of its model state."""

import numpy as np
from rich.text import Text

from ccmengine.model import HOME, Floats, Model, home_positions
from ccmtui._app.drawing.sketch.lattice import Lattice, Patch
from ccmtui._app.text import fit
from ccmtui._app.theme import MUTED, SITE_COLOURS

_FAR_STYLE = "magenta"
_LEGEND_WIDTH = 17
_MOST_BONDS_ACROSS = 14
_MOST_ARCS = 3


def site_style(model: Model, basis: int) -> str:
    """Sites of the same spin and direction share a colour."""
    kinds = [(site.two_s, site.direction) for site in model.sites]
    return SITE_COLOURS[list(dict.fromkeys(kinds)).index(kinds[basis]) % len(SITE_COLOURS)]


def sketch_state(model: Model, width: int, height: int) -> list[Text]:
    lattice = Lattice(model)
    sites, remarks = _legend(lattice, height)
    if lattice.is_line:
        captions = [Text("   ").join(entries) for entries in (sites, remarks)]
        lines = _drawn(lattice, width, max(1, min(height - 2, 2 * _MOST_ARCS + 1)))
        lines += [Text(" " * ((width - caption.cell_len) // 2)) + caption for caption in captions]
        return [Text()] * ((height - len(lines)) // 2) + lines
    lines = _drawn(lattice, max(8, width - _LEGEND_WIDTH), height)
    legend = [*sites, Text(), *remarks]
    legend = [Text()] * ((height - len(legend)) // 2) + legend + [Text()] * height
    return [
        line + Text(" ") + fit(entry, _LEGEND_WIDTH - 1) for line, entry in zip(lines, legend, strict=False)
    ]


def _fitted_patch(lattice: Lattice, width: int, height: int) -> Patch:
    """The largest scale at which a few cells show, filled out to the room there is."""
    home, unit = home_positions(lattice.model), lattice.bond_length
    low, high = home.min(axis=0), home.max(axis=0)
    if lattice.model.dimension == 3:
        high[2] = max(high[2], low[2] + unit)
    wanted = np.array([4 * unit, 0 if lattice.model.dimension == 1 else 4 * unit, 0])
    scales = (12, 8, 6, 4) if lattice.is_flat else (12, 8)

    def fits(low: Floats, high: Floats, columns: int) -> bool:
        across, down = lattice.span(low, high, columns)
        return across <= width - 4 and down <= height

    columns = next((c for c in scales if fits(low, np.maximum(high, low + wanted), c)), scales[-1])
    most = unit * (_MOST_BONDS_ACROSS if lattice.is_flat else 4)
    for axis in range(
        min(2, lattice.model.dimension) + (lattice.model.dimension == 1 and not lattice.is_line)
    ):
        step = np.eye(3)[axis] * unit / 2
        while high[axis] - low[axis] < most:
            grown = [(low, high + step), (low - step, high)][
                int((high + low - 2 * home.mean(axis=0))[axis] > 0)
            ]
            if not fits(*grown, columns):
                break
            low, high = grown
    return lattice.patch(low, high, columns, width, height)


def _drawn(lattice: Lattice, width: int, height: int) -> list[Text]:
    patch = _fitted_patch(lattice, width, height)
    grid, spots, model = patch.grid, patch.spots, lattice.model
    # Depth shows by drawing the front layer last, and brighter.
    depth = {site: 0.0 if lattice.is_flat else round(lattice.position(site)[2], 3) for site in spots}
    front = None if lattice.is_flat else min(depth.values(), default=0.0)
    for one, other in sorted(patch.joined(lattice.near), key=lambda pair: -depth[pair[0]] - depth[pair[1]]):
        grid.join(spots[one], spots[other], "" if depth[one] == depth[other] == front else MUTED)
    # Every copy of the longer bonds would bury the lattice, so only those of the first site are drawn.
    far = [pair for pair in patch.joined(lattice.far) if (0, HOME) in pair]
    for one, other in far:
        if lattice.is_line:
            reach = round(abs(lattice.position(one) - lattice.position(other))[0] / lattice.bond_length)
            _arc(patch, spots[one][0], spots[other][0], spots[one][1] - min(max(reach - 1, 1), _MOST_ARCS))
        else:
            grid.join(spots[one], spots[other], _FAR_STYLE, dotted=True)
    for site, (column, row) in spots.items():
        style, home = site_style(model, site.basis), site.cell == HOME
        if lattice.is_line:
            spin = str(model.sites[site.basis].spin)
            grid.write((column - 1, row), "   ")
            grid.write((column - len(spin) // 2, row + 1), spin, style if home else MUTED)
        grid.write((column, row), lattice.arrows[site.basis], f"bold {style}")
        if home:
            grid.write((column + 1, row), str(site.basis + 1), style)
    return grid.lines()


def _arc(patch: Patch, start: int, end: int, row: int) -> None:
    left, right = sorted((start, end))
    patch.grid.write((left + 1, row), "╭" + "┄" * (right - left - 3) + "╮", _FAR_STYLE)


def _legend(lattice: Lattice, height: int) -> tuple[list[Text], list[Text]]:
    model = lattice.model
    footer = [Text(f"spin axes →{lattice.plane[0]} ↑{lattice.plane[1]}", MUTED)]
    if lattice.far:
        footer.append(Text.assemble(("┄┄", _FAR_STYLE), (" longer bonds", MUTED)))
    sites = [
        Text.assemble((f"{arrow}{basis + 1}", f"bold {site_style(model, basis)}"), f" spin {site.spin}")
        for basis, (site, arrow) in enumerate(zip(model.sites, lattice.arrows, strict=True))
    ]
    room = 3 if lattice.is_line else max(2, height - len(footer) - 1)
    if len(sites) > room:
        sites[room - 1 :] = [Text(f"+{len(sites) - room + 1} more sites", MUTED)]
    return sites, footer
