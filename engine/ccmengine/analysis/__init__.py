"""What is made of a run's points: extrapolations, phase boundaries, and other methods' values for comparison."""

from ccmengine.analysis.bands import band_limits, band_limits_at, mode_doubts, spin_waves_at
from ccmengine.analysis.comparison import Comparison, EnergyCrossing, EnergyDifference, compare_runs, lettered
from ccmengine.analysis.forms import DEFAULT_FIT, FORMS, FORMULAS, Fit
from ccmengine.analysis.limits import (
    FREE_ANGLE,
    Extrapolation,
    doubt,
    extrapolate,
    fit_for,
    fold_limits,
    has_doubt,
    limits_along,
    note_without,
)
from ccmengine.analysis.phases import NONE, PhaseBoundary, PhasePoint, phase_diagram_of
from ccmengine.analysis.references import Reference, references_along, references_at
from ccmengine.analysis.results import INVERSE, MODE_ENERGY, RunData, lieb_mattis_moment
from ccmengine.analysis.run_results import results_from, results_of
from ccmengine.analysis.traits import Array
from ccmengine.analysis.verification import section_text, summary_text, verify_tables
from ccmengine.analysis.zeros import ZeroCrossing, zero_crossings
