import numpy as np
import pytest

from ccmengine.core.errors import InputError
from ccmengine.core.problem import Site
from ccmengine.inputs.job_files import job_from_table
from ccmengine.model.hamiltonian.frames import spin_directions
from tests.model.builders import DOWN, UP, chain, in_xz_plane, model_of, spiral
from tests.model.materials import crystal, shells
from tests.support.solving import converged


def cone(degrees):
    return [[0.8 * np.cos(angle), 0.8 * np.sin(angle), 0.6] for angle in np.radians(degrees)]


J1J2, FIELD = shells(1, 0.9), {"field": [0, 0, 1.2]}
TWINS = {
    "triangular": (
        spiral(crystal([[1, 0], [0.5, "sqrt(3)/2"]], [[0, 0]], [UP], shells(1)), [0, 1, 0], "4*pi/3", 2.0944),
        "triangular",
    ),
    "fifths": (
        spiral(chain((1,), [UP], J1J2), [0, 1, 0], "3*pi/5"),
        chain((1,) * 10, in_xz_plane(*range(0, 1080, 108)), J1J2),
    ),
    "quarter turns": (
        spiral(chain((0.5,), [UP], J1J2), [0, 2, 0], "pi/2"),
        chain((0.5,) * 4, in_xz_plane(0, 90, 180, 270), J1J2),
    ),
    "half turns of an xxz chain": (
        spiral(chain((1,), [UP], [{"shell": 1, "j": 1, "delta": 1.5}], d=0.1), [1, 0, 0], "pi"),
        chain((1, 1), [UP, DOWN], [{"shell": 1, "j": 1, "delta": 1.5}], d=0.1),
    ),
    "cone": (
        spiral(chain((1,), cone([0]), shells(1, 0.5), **FIELD), UP, "2*pi/3"),
        chain((1,) * 3, cone([0, 120, 240]), shells(1, 0.5), **FIELD),
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_commensurate_spiral_equals_its_supercell(name):
    small, large = (converged(table, "SUB4-4", measure="moment,szsz:2,ss:2").values for table in TWINS[name])
    assert small == pytest.approx({column: large[column] for column in small}, abs=1e-9)


def test_a_spiral_turns_right_handedly():
    model = model_of(spiral(chain((0.5,), [[1, 0, 0]]), UP, "pi/2"))
    assert spin_directions(model, {}, [Site(0, (1, 0, 0))])[0] == pytest.approx([0, 1, 0])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (chain((1,), [UP], field=[0, 0, 0.1]), "changes the field on site 1"),
        (chain((1,), [UP], d=0.1), "changes the anisotropy on site 1"),
        (
            chain((1,), [UP], [{"shell": 1, "j": 1, "delta": "a"}], parameters={"a": 1}),
            "exchange .* general values",
        ),
    ],
)
def test_a_hamiltonian_that_the_turn_changes_is_refused(table, words):
    with pytest.raises(InputError, match=f"not invariant under the spiral's rotation.*{words}"):
        job_from_table(spiral(table, [0, 1, 0], 2.0))


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"axis": UP}, "turn is missing"),
        ({"axis": UP, "turn": [1, 2]}, "needs 1"),
        ({"axis": [0, 0, 0], "turn": [1]}, "points nowhere"),
        ({"optimise": ["b"]}, "unknown parameter 'b'"),
        ({"optimise": ["a"]}, "part of the Hamiltonian"),
    ],
)
def test_a_bad_state_is_refused(state, words):
    with pytest.raises(InputError, match=words):
        job_from_table({**chain(bonds=shells("a"), parameters={"a": 1}), "state": state})
