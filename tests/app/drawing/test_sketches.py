import pytest

from ccmengine.model.presets import preset_names
from ccmengine.model.reading import load_job
from ccmengine.problem import Site
from ccmtui._app.drawing.sketch.cluster import cluster_line, sketch_cluster
from ccmtui._app.drawing.sketch.lattice import Lattice
from ccmtui._app.drawing.sketch.state import sketch_state


def drawing(lines):
    return "\n".join(line.plain.rstrip() for line in lines)


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_fits_any_box_and_shows_its_cell(name):
    model = load_job(name).model
    sketch_state(model, 1, 1)
    for width, height in ((52, 8), (160, 40)):
        lines = sketch_state(model, width, height)
        assert len(lines) <= height
        assert max(line.cell_len for line in lines) <= width
    for number, arrow in enumerate(Lattice(model).arrows, 1):
        assert drawing(lines).count(f"{arrow}{number}") >= 1 + (
            number < 4
        )  # on the lattice and in the legend


@pytest.mark.parametrize(
    ("name", "arrows"), [("square", "↓↑"), ("triangular", "↓↗↖"), ("transverse-ising", "→")]
)
def test_arrows_follow_the_model_state(name, arrows):
    assert "".join(Lattice(load_job(name).model).arrows) == arrows


def test_a_chain_cluster_shows_its_gaps_and_double_flips():
    flips = {Site(0, (0, 0, 0)): 1, Site(1, (0, 0, 0)): 2, Site(0, (2, 0, 0)): 1}
    assert cluster_line(Lattice(load_job("ferrimagnet").model), flips).plain == "●─2─○─○─●"


def test_a_plaquette_is_drawn_as_a_square():
    corners = [Site(0, (0, 0, 0)), Site(1, (0, 0, 0)), Site(0, (1, 0, 0)), Site(1, (0, -1, 0))]
    lines = sketch_cluster(Lattice(load_job("square").model), dict.fromkeys(corners, 1), 17, 7)
    assert drawing(lines).splitlines()[2:5] == ["  ↓───●───●───↑", "  │   │   │   │", "  ↑───●───●───↓"]
