"""Model files, the lattice, the model state, the rotated Hamiltonian, its symmetry, and checks of them all."""

from ccmengine.model.assessing import Character, character, has_free_angle, is_eigenstate, uncorrelated_energy
from ccmengine.model.bonds import expanded_bonds, layers_around, locale_graph, neighbours_along
from ccmengine.model.cautions import model_warnings
from ccmengine.model.classical import classical_optimum
from ccmengine.model.columns import derivative_columns, quantity_columns
from ccmengine.model.couplings import Couplings, couplings_at
from ccmengine.model.describe import CONVENTIONS, hamiltonian_text, lattice_text, symmetry_text
from ccmengine.model.frames import Frames
from ccmengine.model.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    home_positions,
    lattice_vectors,
    moved,
    site_position,
)
from ccmengine.model.magnons import softer_momentum, spin_waves
from ccmengine.model.model import Job, Model
from ccmengine.model.momenta import MomentumPath, momentum_path
from ccmengine.model.operators import MeasuredOperator, measured_operators
from ccmengine.model.options import apply_options, measure_words, parse_orders
from ccmengine.model.perturbations import Response, measure_notes, responses
from ccmengine.model.presets import preset_groups, preset_names, preset_path
from ccmengine.model.reading import load_job
from ccmengine.model.rotation import local_frames, rotate
from ccmengine.model.row_checks import row_doubts
from ccmengine.model.scattering import cell_phases, spin_components, spin_wave_bands
from ccmengine.model.shells import neighbour_shells
from ccmengine.model.state import spin_directions
from ccmengine.model.tables import job_from_table
from ccmengine.model.values import read_count, read_number, suggestion
from ccmengine.model.writing import job_to_table, job_to_toml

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
