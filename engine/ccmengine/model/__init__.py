"""Model files, the lattice, the model state, the rotated Hamiltonian, its symmetry, and checks of them all."""

from ccmengine.model.checks.character import (
    MissedBonds,
    character,
    has_free_angle,
    is_singlet,
    locale_span,
    missed_bonds,
    tilts_spins,
)
from ccmengine.model.checks.description import CONVENTIONS, hamiltonian_text, lattice_text, symmetry_text
from ccmengine.model.checks.row_doubts import branch_remarks, group_products, row_doubts
from ccmengine.model.checks.warnings import model_warnings
from ccmengine.model.expressions import is_at_edge
from ccmengine.model.files.common_lattices import COMMON_LATTICES, COMMON_PARAMETERS, common_table
from ccmengine.model.files.crystal_model import crystal_model
from ccmengine.model.files.options import apply_options, parse_orders
from ccmengine.model.files.reader import job_from_table
from ccmengine.model.files.sources import is_crystal_file, load_job, preset_groups, preset_names, preset_path
from ccmengine.model.files.writer import job_to_table, job_to_toml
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
from ccmengine.model.quantities.columns import (
    all_quantities,
    is_magnetisation,
    math_symbol,
    parameter_math,
    quantity_columns,
    quantity_of,
    symbol,
    unit_of,
)
from ccmengine.model.quantities.declarations import Quantity, Role
from ccmengine.model.quantities.measurements import (
    DERIVATIVES,
    ENERGY,
    EXCITED,
    GAP,
    GAP_TWO,
    LIEB_MATTIS,
    MAGNETONS,
    MEASUREMENTS,
    MOMENT,
    ORDERED_MOMENT,
    SPECTRUM,
    asked_for,
    derivative_columns,
    measure_notes,
    measure_words,
    measured_operators,
    site_spin_column,
)
from ccmengine.model.quantities.operators import MeasuredOperator
from ccmengine.model.quantities.perturbations import Response
from ccmengine.model.quantities.scattering import Probes, probes_along, seen_by, spin_wave_bands
from ccmengine.model.semiclassical.classical import classical_optimum
from ccmengine.model.semiclassical.flip_pairs import pair_may_undercut_gap
from ccmengine.model.semiclassical.magnons import is_eigenstate, softer_momentum, spin_waves
from ccmengine.model.states.candidates import (
    Candidate,
    StateSearch,
    job_in_state,
    named_apart,
    search_point,
    without_state,
)
from ccmengine.model.states.minima import TIED
from ccmengine.model.states.stretches import settings_for, with_candidates
from ccmengine.model.values import read_count, read_number, suggestion
