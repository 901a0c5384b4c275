"""Model files, the lattice, the model state, the rotated Hamiltonian, its symmetry, and checks of them all."""

from ccmengine.model.cautions import model_warnings
from ccmengine.model.columns import quantity_columns
from ccmengine.model.correlations import correlation_operators
from ccmengine.model.couplings import Couplings, couplings_by_parameters
from ccmengine.model.describe import CONVENTIONS, hamiltonian_text, symmetry_text
from ccmengine.model.geometry import (
    HOME,
    Floats,
    Pair,
    as_cell,
    expanded_bonds,
    home_positions,
    lattice_vectors,
    locale_graph,
    moved,
    neighbour_shells,
    site_position,
)
from ccmengine.model.model import Job, Model
from ccmengine.model.options import apply_options, measure_words, parse_orders
from ccmengine.model.presets import preset_names, preset_path
from ccmengine.model.reading import load_job
from ccmengine.model.rotation import rotate
from ccmengine.model.tables import job_from_table
from ccmengine.model.values import read_count, read_number, suggestion
from ccmengine.model.writing import job_to_table, job_to_toml

__all__ = [
    "CONVENTIONS",
    "HOME",
    "Couplings",
    "Floats",
    "Job",
    "Model",
    "Pair",
    "apply_options",
    "as_cell",
    "correlation_operators",
    "couplings_by_parameters",
    "expanded_bonds",
    "hamiltonian_text",
    "home_positions",
    "job_from_table",
    "job_to_table",
    "job_to_toml",
    "lattice_vectors",
    "load_job",
    "locale_graph",
    "measure_words",
    "model_warnings",
    "moved",
    "neighbour_shells",
    "parse_orders",
    "preset_names",
    "preset_path",
    "quantity_columns",
    "read_count",
    "read_number",
    "rotate",
    "site_position",
    "suggestion",
    "symmetry_text",
]
