"""Model files, the lattice, the model state, the rotated Hamiltonian, its symmetry, and checks of them all."""

from ccmengine.model.expressions import is_at_edge
from ccmengine.model.files.common_lattices import COMMON_LATTICES, COMMON_PARAMETERS, common_table
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.locales import coupling_sizes
from ccmengine.model.hamiltonian.rotation import local_frames, rotate
from ccmengine.model.hamiltonian.state import g_tensors, spin_directions
from ccmengine.model.identity.equivalence import same_hamiltonian
from ccmengine.model.identity.textbook import IsingChain, XxzModel, textbook_models
from ccmengine.model.lattice.bonds import coupled_pairs, locale_graph, unit_outlines
from ccmengine.model.lattice.cell_entries import cell_entries, entry_positions, inner_pairs, on_file_sites
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    as_pair,
    home_positions,
    lattice_vectors,
    moved,
    site_position,
)
from ccmengine.model.lattice.momenta import (
    MomentumPath,
    corners_text,
    in_rlu,
    momentum_at,
    momentum_path,
    rlu_text,
)
from ccmengine.model.lattice.path_options import (
    CARTESIAN,
    LABORATORY,
    PATH_OPTIONS,
    RLU,
    ROTATING,
    typed_corners,
)
from ccmengine.model.lattice.powder import SHELLS
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Job, Model
from ccmengine.model.values import read_count, read_number, suggestion
