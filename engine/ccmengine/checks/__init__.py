"""Errors, warnings and doubts about a model, and the model in words."""

from ccmengine.checks.description import CONVENTIONS, hamiltonian_text, lattice_text, symmetry_text
from ccmengine.checks.errors import MAX_SWEEP_POINTS, check_job, check_poles
from ccmengine.checks.model_character import (
    MissedBonds,
    character,
    has_free_angle,
    is_singlet,
    locale_span,
    missed_bonds,
    tilts_spins,
)
from ccmengine.checks.warnings import branch_remarks, model_warnings, row_doubts
