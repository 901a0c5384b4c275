"""The lattice with the spins of its model state."""

import numpy as np
from rich.text import Text

from ccmengine.model import HOME, Floats, Model, Pair, as_pair, coupling_sizes, home_positions, unit_outlines
from ccmtui._app.drawing.sketch.grid import DOUBLE, PLAIN, STRONG, WEAK
from ccmtui._app.drawing.sketch.lattice import Lattice, Patch
from ccmtui._app.drawing.sketch.spins import IN, OUT, tilt_mark
from ccmtui._app.text import fit
from ccmtui._app.theme import MUTED, SITE_COLOURS

_FAR_STYLE = "magenta"
_LEGEND_WIDTH = 18
_MOST_BONDS_ACROSS = 14
_MOST_ARCS = 3
_UNLIKE = 0.9  # a bond below this share of the strongest is weaker
_FAINT = 0.3
# The filter for ASCII would give each of these the look of another.
_IN_ASCII = str.maketrans("↗↖↙↘┃━║═┊┈", "7FLJH=##:.")


def site_style(model: Model, basis: int) -> str:
    """Sites of the same spin and direction share a colour, and so do those of a unit."""
    units = {site.basis: unit for unit in model.units for site in unit.sites}
    kinds = [units.get(n) or (site.two_s, site.direction) for n, site in enumerate(model.sites)]
    return SITE_COLOURS[list(dict.fromkeys(kinds)).index(kinds[basis]) % len(SITE_COLOURS)]


def sketch_state(model: Model, width: int, height: int, *, ascii_only: bool = False) -> list[Text]:
    lines = _with_legend(Lattice(model), width, height)
    for line in lines if ascii_only else ():
        line.plain = line.plain.translate(_IN_ASCII)
    return lines


def _with_legend(lattice: Lattice, width: int, height: int) -> list[Text]:
    sites, remarks = _legend(lattice, height)
    if lattice.is_line:
        captions = [line for entries in (sites, remarks) for line in _rows_of(entries, width)]
        lines = _drawn(lattice, width, max(1, min(height - len(captions), 2 * _MOST_ARCS + 1)))
        lines += [Text(" " * ((width - caption.cell_len) // 2)) + caption for caption in captions]
        return [Text()] * ((height - len(lines)) // 2) + lines
    lines = _drawn(lattice, max(8, width - _LEGEND_WIDTH), height)
    legend = [*sites, Text(), *remarks]
    legend = [Text()] * ((height - len(legend)) // 2) + legend + [Text()] * height
    return [
        line + Text(" ") + fit(entry, _LEGEND_WIDTH - 1) for line, entry in zip(lines, legend, strict=False)
    ]


def _rows_of(entries: list[Text], width: int) -> list[Text]:
    """On one line if they fit, else on two."""
    half = len(entries) if Text("   ").join(entries).cell_len <= width else (len(entries) + 1) // 2
    return [Text("   ").join(part) for part in (entries[:half], entries[half:]) if part]


def _fitted_patch(lattice: Lattice, width: int, height: int) -> Patch:
    """The largest scale at which a few cells show, filled out to the room there is."""
    home, bond = home_positions(lattice.model), lattice.bond_length
    low, high = home.min(axis=0), home.max(axis=0)
    if lattice.model.dimension == 3:
        high[2] = max(high[2], low[2] + bond)
    wanted = np.array([4 * bond, 0 if lattice.model.dimension == 1 else 4 * bond, 0])
    scales = (12, 8, 6, 4) if lattice.is_flat else (12, 8)

    def fits(low: Floats, high: Floats, columns: int) -> bool:
        across, down = lattice.span(low, high, columns)
        return across <= width - 4 and down <= height

    columns = next((c for c in scales if fits(low, np.maximum(high, low + wanted), c)), scales[-1])
    most = bond * (_MOST_BONDS_ACROSS if lattice.is_flat else 4)
    for axis in range(
        min(2, lattice.model.dimension) + (lattice.model.dimension == 1 and not lattice.is_line)
    ):
        step = np.eye(3)[axis] * bond / 2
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
    kinds = _strokes(lattice)
    # Depth shows by drawing the front layer last, and brighter.
    depth = {site: 0.0 if lattice.is_flat else round(lattice.position(site)[2], 3) for site in spots}
    front = None if lattice.is_flat else min(depth.values(), default=0.0)
    for one, other in sorted(patch.joined(lattice.near), key=lambda pair: -depth[pair[0]] - depth[pair[1]]):
        strokes = kinds[as_pair(one, other)]
        style = "bold" if strokes == STRONG else "" if depth[one] == depth[other] == front else MUTED
        grid.join(spots[one], spots[other], style, strokes=strokes)
    # Every copy of the longer bonds would bury the lattice, so only those of the first site are drawn.
    far = [pair for pair in patch.joined(lattice.far) if (0, HOME) in pair]
    for one, other in far:
        if lattice.is_line:
            reach = round(abs(lattice.position(one) - lattice.position(other))[0] / lattice.bond_length)
            _arc(patch, spots[one][0], spots[other][0], spots[one][1] - min(max(reach - 1, 1), _MOST_ARCS))
        else:
            grid.join(spots[one], spots[other], _FAR_STYLE, dotted=True)
    for one, other in patch.joined(pair for pair, strokes in kinds.items() if strokes == DOUBLE):
        grid.join(spots[one], spots[other], f"bold {site_style(model, one.basis)}", strokes=DOUBLE)
    arrows, tilts = lattice.spins.arrows(list(spots)), lattice.spins.angles(list(spots))[:, 1]
    # Where every spin leans the same way, as on a cone, the legend says so once.
    leanings = [tilt_mark(tilt) if np.ptp(np.sign(tilts.round(2))) else "" for tilt in tilts.tolist()]
    for (site, (column, row)), arrow, leaning in zip(spots.items(), arrows, leanings, strict=True):
        style, home = site_style(model, site.basis), site.cell == HOME
        if lattice.is_line:
            spin = str(model.sites[site.basis].spin)
            grid.write((column - 1, row), "   ")
            grid.write((column - len(spin) // 2, row + 1), spin, style if home else MUTED)
        grid.write((column - 1, row), leaning * (leaning != arrow), style)
        grid.write((column, row), arrow, f"bold {style}")
        if home:
            grid.write((column + 1, row), str(site.basis + 1), style)
    return grid.lines()


def _strokes(lattice: Lattice) -> dict[Pair, str]:
    """For the bonds that clusters grow along, and for the outlines of units."""
    sizes = coupling_sizes(lattice.model)
    shares = {pair: sizes.get(pair, 0.0) for pair in lattice.near}
    top = max(shares.values()) or 1.0
    strongest = STRONG if min(shares.values()) < _UNLIKE * top else PLAIN
    strokes = {
        p: strongest if x >= _UNLIKE * top else PLAIN if x >= _FAINT * top else WEAK
        for p, x in shares.items()
    }
    return strokes | dict.fromkeys(unit_outlines(lattice.model), DOUBLE)


def _arc(patch: Patch, start: int, end: int, row: int) -> None:
    left, right = sorted((start, end))
    patch.grid.write((left + 1, row), "╭" + "┄" * (right - left - 3) + "╮", _FAR_STYLE)


def _legend(lattice: Lattice, height: int) -> tuple[list[Text], list[Text]]:
    model, spins = lattice.model, lattice.spins
    right, up = spins.axis_names()
    remarks = [f"spin axes →{right} ↑{up}"] if len(right + up) == 2 else [f"→ {right}", f"↑ {up}"]
    if not spins.is_coplanar:
        remarks.append(f"{OUT} out  {IN} in")
    if model.spiral:
        remarks.append("turn " + " ".join(map(_degrees, spins.turns())))
    if model.optimise:
        remarks.append("before optimising")
    used = set(_strokes(lattice).values())
    meanings = {DOUBLE: "unit", STRONG: "strongest", WEAK: "weak"}
    remarks += [f"{strokes[1] * 2} {meaning}" for strokes, meaning in meanings.items() if strokes in used]
    footer = [Text(remark, MUTED) for remark in remarks]
    if lattice.far:
        footer.append(Text.assemble(("┄┄", _FAR_STYLE), (" longer bonds", MUTED)))
    sites = []
    for basis, (arrow, (angle, tilt)) in enumerate(
        zip(spins.arrows(spins.home), spins.angles(spins.home), strict=True)
    ):
        # Eight arrows cannot show a small canting, so the angles are written out.
        spin, leaning = (
            model.sites[basis].spin,
            tilt_mark(tilt) and f" {tilt_mark(tilt)}{_degrees(abs(tilt))}",
        )
        exact = spins.is_collinear and spins.is_coplanar and abs(np.sin(4 * angle)) < 1e-3
        exact = exact or basis not in model.lone_sites
        words = f" spin {spin}" if exact else f" {spin} {_degrees(angle):>5}{leaning}"
        sites.append(Text.assemble((f"{arrow}{basis + 1}", f"bold {site_style(model, basis)}"), words))
    room = 3 if lattice.is_line else max(2, height - len(footer) - 1)
    if len(sites) > room:
        sites[room - 1 :] = [Text(f"+{len(sites) - room + 1} more sites", MUTED)]
    return sites, footer


def _degrees(angle: float) -> str:
    return f"{180 - (180 - round(np.degrees(angle))) % 360}°"
