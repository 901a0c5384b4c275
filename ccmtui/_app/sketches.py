"""Sketches in text: a lattice with the spins of its model state, and a cluster on its lattice.

In a cluster, a dot is one flip, a number counts several, and a letter is the level of an excited unit.
"""

from collections.abc import Mapping
from string import ascii_letters

import numpy as np
from rich.text import Text

from ccmengine.core.problem import Site
from ccmengine.core.records import ClusterTable
from ccmengine.model.hamiltonian.locales import coupling_sizes
from ccmengine.model.lattice.bonds import unit_outlines
from ccmengine.model.lattice.geometry import HOME, Floats, Pair, as_cell, as_pair, home_positions
from ccmengine.model.model import Model
from ccmtui._app.projection import DOUBLE, IN, OUT, PLAIN, STRONG, WEAK, Lattice, Patch, tilt_mark
from ccmtui._app.text import sized
from ccmtui._app.theme import MUTED, SITE_COLOURS

_FAR_STYLE = "magenta"
_LEGEND_WIDTH = 18
_MOST_BONDS_ACROSS = 14
_MOST_ARCS = 3
_UNLIKE = 0.9  # a bond below this share of the strongest is weaker
_FAINT = 0.3
# The filter for ASCII would give each of these the look of another.
_IN_ASCII = str.maketrans("↗↖↙↘┃━║═┊┈", "7FLJH=##:.")
Flips = Mapping[Site, int]


def sketch_state(model: Model, width: int, height: int, *, ascii_only: bool = False) -> list[Text]:
    lines = _with_legend(Lattice(model), width, height)
    if ascii_only:
        for line in lines:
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
        line + Text(" ") + sized(entry, _LEGEND_WIDTH - 1) for line, entry in zip(lines, legend, strict=False)
    ]


def _rows_of(entries: list[Text], width: int) -> list[Text]:
    """The entries on one line if they fit, else on two."""
    half = len(entries) if Text("   ").join(entries).cell_len <= width else (len(entries) + 1) // 2
    return [Text("   ").join(part) for part in (entries[:half], entries[half:]) if part]


def _fitted_patch(lattice: Lattice, width: int, height: int) -> Patch:
    """A patch at the largest scale at which a few cells show, filled out to the room there is."""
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
    for axis in range(1 if lattice.is_line else 2):
        step = np.eye(3)[axis] * bond / 2
        while high[axis] - low[axis] < most:
            leans_high = (high + low - 2 * home.mean(axis=0))[axis] > 0
            grown = (low - step, high) if leans_high else (low, high + step)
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
        grid.join(spots[one], spots[other], f"bold {_site_style(model, one.basis)}", strokes=DOUBLE)
    _draw_spins(lattice, patch)
    return grid.lines()


def _draw_spins(lattice: Lattice, patch: Patch) -> None:
    grid, spots, model = patch.grid, patch.spots, lattice.model
    arrows, tilts = lattice.spins.arrows(list(spots)), lattice.spins.angles(list(spots))[:, 1]
    # Where every spin leans the same way, as on a cone, the legend says so once.
    leanings = [tilt_mark(tilt) if np.ptp(np.sign(tilts.round(2))) else "" for tilt in tilts.tolist()]
    for (site, (column, row)), arrow, leaning in zip(spots.items(), arrows, leanings, strict=True):
        style, home = _site_style(model, site.basis), site.cell == HOME
        if lattice.is_line:
            spin = str(model.sites[site.basis].spin)
            grid.write((column - 1, row), "   ")
            grid.write((column - len(spin) // 2, row + 1), spin, style if home else MUTED)
        grid.write((column - 1, row), "" if leaning == arrow else leaning, style)
        grid.write((column, row), arrow, f"bold {style}")
        if home:
            grid.write((column + 1, row), str(site.basis + 1), style)


def _strokes(lattice: Lattice) -> dict[Pair, str]:
    """How to draw each bond that clusters grow along, by its strength, and the outlines of units."""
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
    """A line for each site of the cell, and remarks on the axes and the bonds."""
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
        spin = model.sites[basis].spin
        leaning = f" {tilt_mark(tilt)}{_degrees(abs(tilt))}" if tilt_mark(tilt) else ""
        exact = spins.is_collinear and spins.is_coplanar and abs(np.sin(4 * angle)) < 1e-3
        exact = exact or basis not in model.lone_sites
        words = f" spin {spin}" if exact else f" {spin} {_degrees(angle):>5}{leaning}"
        sites.append(Text.assemble((f"{arrow}{basis + 1}", f"bold {_site_style(model, basis)}"), words))
    room = 3 if lattice.is_line else max(2, height - len(footer) - 1)
    if len(sites) > room:
        sites[room - 1 :] = [Text(f"+{len(sites) - room + 1} more sites", MUTED)]
    return sites, footer


def _degrees(angle: float) -> str:
    return f"{180 - (180 - round(np.degrees(angle))) % 360}°"


def flips_of(table: ClusterTable, index: int) -> Flips:
    rows = table.sites[table.start[index] : table.start[index + 1]].tolist()
    return {Site(basis, as_cell(cell)): flips for basis, *cell, flips in rows}


def flip_count(lattice: Lattice, flips: Flips) -> int:
    """The flips of a cluster, in which an excited unit counts as one."""
    firsts = {unit.sites[0].basis for unit in lattice.model.units}
    excited = [site for site, count in flips.items() if count <= 0 and site.basis in firsts]
    return sum(count for count in flips.values() if count > 0) + len(excited)


def _mark(lattice: Lattice, site: Site, flips: int) -> tuple[str, str]:
    mark = (
        ascii_letters[(-flips - 1) % len(ascii_letters)] if flips < 0 else "●" if flips == 1 else str(flips)
    )
    return mark, f"bold {_site_style(lattice.model, site.basis)}"


def sketch_cluster(lattice: Lattice, flips: Flips, width: int, height: int) -> list[Text]:
    positions = np.array([lattice.position(site) for site in flips])
    low, high = positions.min(axis=0), positions.max(axis=0)
    margin = lattice.bond_length * np.array([1.0, 1.0, 0.0]) if lattice.is_flat else np.zeros(3)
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


def _site_style(model: Model, basis: int) -> str:
    """The colour of a site. Those of the same spin and direction share one, and so do those of a unit."""
    units = {site.basis: unit for unit in model.units for site in unit.sites}
    kinds = [units.get(n) or (site.two_s, site.direction) for n, site in enumerate(model.sites)]
    return SITE_COLOURS[list(dict.fromkeys(kinds)).index(kinds[basis]) % len(SITE_COLOURS)]
