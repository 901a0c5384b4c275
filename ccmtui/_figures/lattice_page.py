"""The lattice with its model state, as a picture for print."""

from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model import (
    Model,
    as_cell,
    coupling_sizes,
    moved,
    neighbour_shells,
    site_position,
    spin_directions,
    unit_outlines,
)
from ccmtui._figures.paper import literal, save_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OBLIQUE = np.array([[1, 0], [0, 1], [0.4, 0.3]])  # z runs into the page
_RADIUS = {1: 5.0, 2: 3.1, 3: 1.8}  # by dimension, in distances between neighbours
_MOST_CELLS = 6  # each way


def save_lattice(model: Model, path: str | PathLike[str]) -> None:
    save_page(lambda axes: _draw(axes, model), path, (4.8, 4.2))


def _draw(axes: "Axes", model: Model) -> None:
    spacing, count = neighbour_shells(model, 1)[0].distance, len(model.sites)
    cells = product(range(-_MOST_CELLS, _MOST_CELLS + 1), repeat=model.dimension)
    sites = [Site(basis, as_cell(cell)) for cell in cells for basis in range(count)]
    places = np.array([site_position(model, site) for site in sites])
    distances = np.linalg.norm(places - places[len(sites) // 2], axis=1) / spacing
    radius = max(_RADIUS[model.dimension], 1.2 * count ** (1 / model.dimension) / 2)
    spots = {
        site: place @ _OBLIQUE for site, place, x in zip(sites, places, distances, strict=True) if x < radius
    }
    styles = [
        (pair, {"color": "0.55", "linewidth": 2 * size}) for pair, size in coupling_sizes(model).items()
    ]
    styles += [(pair, {"color": "#E69F00", "linewidth": 12, "alpha": 0.4}) for pair in unit_outlines(model)]
    for ((first, second), style), site in product(styles, spots):
        if site.basis == first.basis and (other := moved(second, site.cell)) in spots:
            axes.plot(*np.transpose([spots[site], spots[other]]), solid_capstyle="round", zorder=1, **style)
    lone = [site for site in spots if site.basis in model.lone_sites]
    axes.plot(*np.transpose(list(spots.values())), "o", color="black", markersize=3, zorder=3)
    title = ", ".join(filter(None, (model.name, model.state_name)))
    if lone:
        spins = spin_directions(model, {}, lone)
        hidden = min((1, 0, 2), key=lambda axis: round(float(np.abs(spins[:, axis]).max()), 6))
        right, up = (axis for axis in range(3) if axis != hidden)
        size: dict[str, Any] = {
            "scale": 1.5 / spacing,
            "scale_units": "xy",
            "angles": "xy",
            "pivot": "middle",
            "width": 0.009,
        }
        size |= {"cmap": "brg", "clim": (-1, 1), "zorder": 2}
        axes.quiver(*np.transpose([spots[x] for x in lone]), *spins.T[[right, up, hidden]], **size)
        title += f"\nspin axes: {'xyz'[right]} to the right, {'xyz'[up]} up, {'xyz'[hidden]} as colour"
    axes.set_title("\n".join(map(literal, title.split("\n"))), fontsize=10)
    axes.margins(0.08)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
