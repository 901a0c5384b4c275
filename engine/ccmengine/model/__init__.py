"""Model files, the lattice, the model state, the rotated Hamiltonian, its symmetry, and checks of them all."""

from ccmengine.model.checking.assessing import (
    Character,
    character,
    has_free_angle,
    is_eigenstate,
    uncorrelated_energy,
)
from ccmengine.model.checking.cautions import model_warnings
from ccmengine.model.checking.describe import CONVENTIONS, hamiltonian_text, lattice_text, symmetry_text
from ccmengine.model.checking.row_checks import row_doubts
from ccmengine.model.files.options import apply_options, measure_words, parse_orders
from ccmengine.model.files.presets import preset_groups, preset_names, preset_path
from ccmengine.model.files.reading import load_job
from ccmengine.model.files.tables import job_from_table
from ccmengine.model.files.writing import job_to_table, job_to_toml
from ccmengine.model.hamiltonian.couplings import Couplings, couplings_at
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.rotation import local_frames, rotate
from ccmengine.model.hamiltonian.state import spin_directions
from ccmengine.model.lattice.bonds import expanded_bonds, layers_around, locale_graph, neighbours_along
from ccmengine.model.lattice.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    home_positions,
    lattice_vectors,
    moved,
    site_position,
)
from ccmengine.model.lattice.momenta import MomentumPath, momentum_path
from ccmengine.model.lattice.shells import neighbour_shells
from ccmengine.model.model import Job, Model
from ccmengine.model.quantities.columns import derivative_columns, quantity_columns
from ccmengine.model.quantities.operators import MeasuredOperator, measured_operators
from ccmengine.model.quantities.perturbations import Response, measure_notes, responses
from ccmengine.model.quantities.scattering import cell_phases, spin_components, spin_wave_bands
from ccmengine.model.semiclassical.classical import classical_optimum
from ccmengine.model.semiclassical.magnons import softer_momentum, spin_waves
from ccmengine.model.values import read_count, read_number, suggestion

__all__ = [
    "CONVENTIONS",
    "HOME",
    "Character",
    "Couplings",
    "Floats",
    "Frames",
    "Job",
    "MeasuredOperator",
    "Model",
    "MomentumPath",
    "Pair",
    "Response",
    "apply_options",
    "as_cell",
    "cell_phases",
    "character",
    "classical_optimum",
    "couplings_at",
    "derivative_columns",
    "expanded_bonds",
    "hamiltonian_text",
    "has_free_angle",
    "home_positions",
    "is_eigenstate",
    "job_from_table",
    "job_to_table",
    "job_to_toml",
    "lattice_text",
    "lattice_vectors",
    "layers_around",
    "load_job",
    "local_frames",
    "locale_graph",
    "measure_notes",
    "measure_words",
    "measured_operators",
    "model_warnings",
    "momentum_path",
    "moved",
    "neighbour_shells",
    "neighbours_along",
    "parse_orders",
    "preset_groups",
    "preset_names",
    "preset_path",
    "quantity_columns",
    "read_count",
    "read_number",
    "responses",
    "rotate",
    "row_doubts",
    "site_position",
    "softer_momentum",
    "spin_components",
    "spin_directions",
    "spin_wave_bands",
    "spin_waves",
    "suggestion",
    "symmetry_text",
    "uncorrelated_energy",
]
