"""A spin model and its files: the lattice, the model state, the rotated Hamiltonian and its symmetry."""

from ccmengine.model.expressions import is_at_edge
from ccmengine.model.files.cif import crystal_model
from ccmengine.model.files.presets import (
    COMMON_LATTICES,
    COMMON_PARAMETERS,
    common_table,
    preset_groups,
    preset_names,
    preset_path,
)
from ccmengine.model.files.text import is_crystal_file
from ccmengine.model.hamiltonian.frames import Frames, g_tensors, spin_directions
from ccmengine.model.hamiltonian.locales import coupling_sizes
from ccmengine.model.hamiltonian.rotation import local_frames, rotate
from ccmengine.model.hamiltonian.units import cell_entries, entry_positions, on_file_sites
from ccmengine.model.identity import IsingChain, XxzModel, same_hamiltonian, textbook_models
from ccmengine.model.lattice.bonds import coupled_pairs, locale_graph, unit_outlines
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    as_pair,
    home_positions,
    lattice_vectors,
    moved,
    neighbour_shells,
    site_position,
)
from ccmengine.model.lattice.momenta import (
    SHELLS,
    MomentumPath,
    corners_text,
    in_rlu,
    momentum_at,
    momentum_path,
    rlu_text,
)
from ccmengine.model.model import Job, Model
from ccmengine.model.values import read_count, read_number, suggestion
